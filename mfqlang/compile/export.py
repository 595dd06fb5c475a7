"""A model's blocks as named arrays, with its phases labelled in the user's terms."""

from __future__ import annotations

from collections.abc import Callable

from mfqlang import limits
from mfqlang.compile.colored import Colored, compile_colored
from mfqlang.compile.environment import Environment
from mfqlang.compile.timers import has_only_phase_type_timers, in_phases
from mfqlang.compile.uncolored import Uncolored, compile_uncolored
from mfqlang.diagnostics import Diagnostic
from mfqlang.ir.distributions import Distribution
from mfqlang.ir.model import Model
from mfqlang.solve.api.exports import EXPORT_FORMAT, Export, stack_arrays, system_arrays


def _labels(compiled: Colored | Uncolored) -> list[str]:
    environment = compiled.table.environment
    states = [", ".join(environment.describe(state)) or "the only state" for state in range(environment.size)]
    jump_phases = zip(compiled.state[environment.size :], compiled.direction[environment.size :], strict=True)
    return states + [
        f"jump {'up' if way > 0 else 'down'} {number}, to {states[state]}"
        for number, (state, way) in enumerate(jump_phases, 1)
    ]


def export(model: Model, max_states: int | None, warn: Callable[[Diagnostic], None]) -> Export:
    if has_only_phase_type_timers(model):
        model = in_phases(model).model
    for part in model.parts:
        for timer in part.chain.timers:
            if isinstance(timer.law, Distribution):
                continue
            what = "a clock" if part.chain.is_clock else "a timer that is not phase-type"
            raise timer.site.error(
                f"`{model.name}` has {what}, so no finite blocks describe it",
                "`mfqc run` solves it; for an export, use `after` with a phase-type law such as `Erlang`",
            )
    environment = Environment(model, max_states or limits.BLOCK_STATES)
    heading = {"format": EXPORT_FORMAT, "name": model.name, "states": environment.size}
    if model.colors:
        colored = compile_colored(environment, warn)
        labels = _labels(colored)
        return (
            heading
            | stack_arrays(colored.stack, colored.start)
            | {"labels": labels + [f"emptying in {label}" for label in labels]}
        )
    compiled = compile_uncolored(environment, (), warn)
    return heading | system_arrays(compiled.system, compiled.start) | {"labels": _labels(compiled)}
