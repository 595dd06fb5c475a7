"""The text of `mfqc explain`."""

from __future__ import annotations

from mfqlang.query.costs.budget import bytes_text
from mfqlang.report.table import aligned
from mfqlang.study.explanation import Explanation, QueryPlan

_MINUTE, _HOUR = 60, 3600
# No estimate is shown as less than a millisecond.
_SHORTEST_SECONDS = 0.001


class ExplanationText(str):
    """A string that a prompt or a notebook shows as it prints."""

    def __repr__(self) -> str:
        return self.rstrip("\n")


def explanation_text(explanation: Explanation) -> str:
    blocks = [f"{queue.kind} {queue.name}\n" + aligned(queue.facts, "  ") for queue in explanation.queues]
    if explanation.queries:
        rows = [(plan.name, plan.method, plan.cost + _estimate(plan)) for plan in explanation.queries]
        blocks.append("queries\n" + aligned(rows, "  "))
    return "\n".join(blocks)


def _estimate(plan: QueryPlan) -> str:
    if plan.estimate is None:
        return ""
    return f"; memory about {bytes_text(plan.estimate.bytes)}, time about {_time_text(plan.estimate.seconds)}"


def _time_text(seconds: float) -> str:
    """To one digit, which is all that an estimate is worth."""
    if seconds >= 2 * _HOUR:
        unit, amount = "hours", seconds / _HOUR
    elif seconds >= 2 * _MINUTE:
        unit, amount = "minutes", seconds / _MINUTE
    else:
        unit, amount = "s", max(seconds, _SHORTEST_SECONDS)
    rounded = float(f"{amount:.1g}")
    return f"{rounded:,.10g} {unit}"
