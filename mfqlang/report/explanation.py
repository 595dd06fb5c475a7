"""The text of `mfqc explain`."""

from __future__ import annotations

from mfqlang.query.explanation import Explanation
from mfqlang.report.table import aligned


def explanation_text(explanation: Explanation) -> str:
    blocks = [f"queue {queue.name}\n" + aligned(queue.facts, "  ") for queue in explanation.queues]
    if explanation.queries:
        blocks.append(
            "queries\n" + aligned([(plan.name, plan.method, plan.cost) for plan in explanation.queries], "  ")
        )
    return "\n".join(blocks)
