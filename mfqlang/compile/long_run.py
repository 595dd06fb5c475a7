"""Whether a long run exists: stability, and a single closed class."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfqlang.compile.uncolored import Uncolored
from mfqlang.diagnostics import Diagnostic, ModelError
from mfqlang.diagnostics import Unstable as Unstable
from mfqlang.ir.model import Model
from mfqlang.solve.blocks import regime_zone
from mfqlang.solve.markov.classes import drift_sign
from mfqlang.solve.regimes.graph import Support, top_classes
from mfqlang.solve.threads import numerics

# Closer to full load than this, rounding of the model's own numbers costs the answers their 11th digit.
DELICATE_GAP = 1e-6
# A double holds this many digits, and a gap of 10^-d costs d of them.
_DIGITS = 15


class Load(NamedTuple):
    """Mean flows, jumps included, while the level is in the highest regime."""

    inflow: float
    outflow: float
    sign: int

    @property
    def gap(self) -> float:
        """How far the flows are from balance, as a share of the larger."""
        return abs(self.outflow - self.inflow) / (max(abs(self.outflow), abs(self.inflow)) or 1.0)

    def text(self, where: str) -> str:
        ratio = f"{self.inflow / self.outflow:.6g}" if self.outflow else "inf"
        return f"{ratio}{where}: mean inflow {self.inflow:.6g}, mean outflow {self.outflow:.6g}"


def top_loads(compiled: Uncolored) -> list[Load]:
    """One for each closed class in which the level moves."""
    size, top = compiled.table.environment.size, regime_zone(len(compiled.system.regimes) - 1)
    loads = []
    with numerics(compiled.system.size):
        classes = top_classes(compiled.system, compiled.reachable)
    for law, rise, fall in classes:
        if law @ (rise + fall + compiled.system.regimes[-1].variance) == 0:
            continue
        gained, shed = rise.copy(), fall.copy()
        if not compiled.system.is_discrete:
            gained[:size], shed[:size] = compiled.flows.inflow[top], compiled.flows.outflow[top]
        time = law[:size].sum()
        scale = np.abs(gained) + np.abs(shed)
        loads.append(
            Load(law @ gained / time, law @ shed / time, drift_sign(law, rise + scale, fall + scale))
        )
    return loads


def unstable(model: Model, load: Load, where: str) -> Unstable:
    message = (
        f"`{model.name}` is unstable{where}: its mean inflow, {load.inflow:.8g},"
        f" is not below its mean outflow, {load.outflow:.8g}"
    )
    fix = "" if model.colors else "give it a `capacity`, "
    return Unstable(
        model.site.error(message, f"{fix}lower the load, or ask about a time with `at time`").diagnostic
    )


def warn_if_delicate(model: Model, gap: float, cause: str, warn: Callable[[Diagnostic], None]) -> None:
    if gap < DELICATE_GAP:
        digits = max(0, int(_DIGITS + np.log10(gap))) if gap else 0
        message = f"`{model.name}` {cause}, so only about {digits} digits are reliable"
        warn(
            model.site.warning(
                message, "the answers are that sensitive to the rounding of the model's numbers"
            )
        )


def several_classes(model: Model, first: str, second: str, count: int) -> ModelError:
    return model.site.error(
        f"`{model.name}` has no single long run: it can end up in {count} closed classes of states,"
        f" one with ({first}) and another with ({second})",
        "add transitions between them, or ask about a time with `at time`",
    )


def frozen_level(model: Model, place: str) -> ModelError:
    return model.site.error(
        f"`{model.name}` has no single long run: the level can stop for ever wherever it is ({place})",
        "let it leave these states, or ask about a time with `at time`",
    )


def recurrent_support(compiled: Uncolored, warn: Callable[[Diagnostic], None]) -> Support:
    """The one closed class that the queue ends up in. A model without a single long run is refused."""
    table, model = compiled.table, compiled.table.model
    loads = [] if compiled.system.is_bounded else top_loads(compiled)
    for load in loads:
        if load.sign >= 0:
            where = f" above level {compiled.levels[-1]:.8g}" if len(compiled.levels) > 1 else ""
            raise unstable(model, load, where)
        warn_if_delicate(model, load.gap, f"is within {load.gap:.1g} of full load", warn)
    classes = compiled.graph.closed_classes(compiled.reachable)
    classes = [members for members in classes if members.nodes[..., ~compiled.is_start].any()]
    places = [table.describe(*np.argwhere(compiled.occupied(members))[0]) for members in classes[:2]]
    if len(classes) > 1:
        raise several_classes(model, places[0], places[1], len(classes))
    if not classes[0].at.any():
        raise frozen_level(model, places[0])
    return classes[0]
