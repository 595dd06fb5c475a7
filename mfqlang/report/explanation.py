"""The text of `mfqc explain`."""

from __future__ import annotations

from mfqlang.query.costs.budget import bytes_text
from mfqlang.report.table import aligned
from mfqlang.study.explanation import Explanation, QueryPlan


def explanation_text(explanation: Explanation) -> str:
    blocks = [f"queue {queue.name}\n" + aligned(queue.facts, "  ") for queue in explanation.queues]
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
    unit, scale = ("hours", 3600) if seconds >= 7200 else ("minutes", 60) if seconds >= 120 else ("s", 1)
    return f"{float(f'{max(seconds / scale, 0.001):.1g}'):,.10g} {unit}"
