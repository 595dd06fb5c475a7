"""Refuses, before it starts, a solve that won't fit in memory."""

from __future__ import annotations

import gc
from collections.abc import Callable

from mfqlang import limits
from mfqlang.compile.environment import Environment
from mfqlang.diagnostics import ModelError
from mfqlang.ir.model import Model
from mfqlang.ir.site import Site
from mfqlang.query.costs.estimate import Estimate, compile_cost
from mfqlang.query.costs.levels import level_costs
from mfqlang.query.inversion.solves import Allowance
from mfqlang.query.laws.analysis import LevelAnalysis, Warn
from mfqlang.query.laws.levels import LevelStateLaw
from mfqlang.query.statistics.layout import Layout
from mfqlang.solve.cost import DOUBLE, Cost
from mfqlang.solve.memory import Room, available

# This much is not worth the time that it takes to ask the system.
_TRIFLING_BYTES = 2e6
# The allocator's gaps, and the tables around the matrices.
MARGIN = 1.1
# What earlier queries hold is named in a refusal if it is more than one part in this many of what is needed.
_WORTH_NAMING = 10
# From here on, a size rounds to 0.1 GB or more.
_SHOWN_IN_GB = 0.095e9


class TooLarge(ModelError):
    """It needs more memory than is available, or more time than anyone would wait unasked."""


def bytes_text(count: float) -> str:
    """To two digits."""
    unit, scale = ("GB", 1e9) if count >= _SHOWN_IN_GB else ("MB", 1e6)
    rounded = float(f"{max(count / scale, 0.1):.2g}")
    return f"{rounded:,.10g} {unit}"


class Budget:
    """The memory for one set of parameter values. It counts by estimates, so `check` refuses what `run` does."""

    def __init__(self, limits_time: bool) -> None:
        self._limits_time = limits_time
        self._room: Room | None = None
        self._long_runs: dict[Model, float] = {}

    def admit_states(self, model: Model) -> None:
        """Past some size, merely to find out how few states can be reached would take too long."""
        if self._limits_time and model.state_count > limits.BLOCK_STATES:
            matrix = DOUBLE * float(model.state_count) ** 2
            message = (
                f"`{model.name}` has {model.state_count:,} states, and one dense matrix of them needs"
                f" {bytes_text(matrix)} of memory"
            )
            hint = "use fewer states, or run `mfqc simulate`; if few of them can be reached, raise `--max-states`"
            raise TooLarge(model.site.error(message, hint).diagnostic)

    def admit_blocks(self, environment: Environment) -> None:
        cost = compile_cost(environment)
        if cost.bytes >= _TRIFLING_BYTES:
            self._require(cost, environment.model, environment.model.site, "at least")

    def admit_estimate(self, found: Estimate, model: Model, site: Site) -> Allowance:
        if found.cost.bytes < _TRIFLING_BYTES:
            return Allowance(found.each_rate)
        held = sum(
            kept for other, kept in self._long_runs.items() if other is not model or not found.long_run
        )
        cause = found.cost.cause
        if held > found.needed / _WORTH_NAMING:
            cause += f", beside {bytes_text(held)} kept for earlier queries"
        spare = self._require(Cost(found.needed + held, found.cost.seconds, cause), model, site, "about")
        if (
            self._limits_time
            and found.cost.seconds > limits.SECONDS
            and model.state_count > limits.UNTIMED_STATES
        ):
            hours = f"{found.cost.seconds / 3600:.2g}"
            time = "an hour" if hours == "1" else f"{hours} hours"
            message = f"`{model.name}` needs about {time} for {found.cost.cause}"
            hint = f"use fewer states, or run `mfqc simulate`; to wait for it, pass `--max-states {model.state_count}`"
            raise TooLarge(site.error(message, hint).diagnostic)
        self._long_runs[model] = max(found.long_run, self._long_runs.get(model, 0.0))
        return Allowance(found.each_rate, spare)

    def _require(self, cost: Cost, model: Model, site: Site, roughly: str) -> float:
        """Gives what is spare."""
        needed = MARGIN * cost.bytes
        if self._room is None:
            self._room = available()
        if needed > self._room.bytes:
            gc.collect()  # the solves for earlier parameter values may still be there
            self._room = max(self._room, available())
        if needed > self._room.bytes:
            message = (
                f"`{model.name}` needs {roughly} {bytes_text(needed)} of memory for {cost.cause},"
                f" but {bytes_text(self._room.bytes)} is {self._room.limit}"
            )
            raise TooLarge(site.error(message, _way_forward(cost, self._room, needed)).diagnostic)
        return self._room.bytes - needed


def _way_forward(cost: Cost, room: Room, needed: float) -> str:
    ways = {
        "slice": "use fewer `slices`",
        "regime": "use fewer regimes",
        "color": "use fewer colors",
        "jump phase": "give the jumps fewer phases",
        "tag": "ask for a lower moment or fewer quantities at once",
        "doublings": "narrow the buffer",
    }
    advice = [way for word, way in ways.items() if word in cost.cause]
    if "--jobs" in room.limit:
        advice.append("use fewer `--jobs`")
    # Memory grows as the square of the number of states.
    advice.append(f"use fewer states (about {(room.bytes / needed) ** 0.5:.0%} of them would fit)")
    return f"{', '.join(advice)}, or run `mfqc simulate`; set MFQ_MEMORY=inf to try anyway"


class BudgetedAnalysis(LevelAnalysis):
    """Only a fast path's own result tells whether the kernel is needed too, so that is admitted when it is."""

    def __init__(self, environment: Environment, warn: Warn, admit: Callable[[Estimate], object]) -> None:
        super().__init__(environment, warn)
        self._admit = admit

    def long_run(self, layout: Layout) -> LevelStateLaw:
        if level_costs(self).fast:
            found = level_costs(self).long_run
            cause = f"{found.cost.cause}, since no fast path can vouch for this value"
            self._admit(found._replace(cost=found.cost._replace(cause=cause)))
        return super().long_run(layout)
