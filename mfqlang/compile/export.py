"""A model's blocks as named arrays, with its phases labelled in the user's terms."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from mfqlang import limits
from mfqlang.compile.colored import Colored, compile_colored
from mfqlang.compile.environment import Environment
from mfqlang.compile.layered import Layered, compile_layered, is_layered
from mfqlang.compile.servers import counted, is_ready_to_count, why_uncountable
from mfqlang.compile.timers import has_only_phase_type_timers, in_phases
from mfqlang.compile.uncolored import Uncolored, compile_uncolored
from mfqlang.diagnostics import Diagnostic
from mfqlang.ir.distributions import Distribution
from mfqlang.ir.laws import GeneralLaw, Law
from mfqlang.ir.model import Handler, Model
from mfqlang.ir.terms import Term
from mfqlang.solve.api.exports import FIRST_FORMAT, LAYERED_FORMAT, Export, stack_arrays, system_arrays
from mfqlang.solve.api.layered_exports import layered_arrays

_USE_PHASES = "`mfqc run` solves it; for an export, use a phase-type law, such as `Erlang(k, mean = ...)` or `Fit(mean, scv)`"


def _labels(compiled: Colored | Layered | Uncolored) -> list[str]:
    environment = compiled.table.environment
    states = [", ".join(environment.describe(state)) or "the only state" for state in range(environment.size)]
    jump_phases = zip(compiled.state[environment.size :], compiled.direction[environment.size :], strict=True)
    return states + [
        f"jump {'up' if way > 0 else 'down'} {number}, to {states[state]}"
        for number, (state, way) in enumerate(jump_phases, 1)
    ]


def _with_phase_type_jump(handler: Handler) -> Handler:
    """The handler, with a fault in each state where its jump has a general law."""
    jump = handler.jump
    if jump is None or jump.size.kind != "distribution":
        return handler

    def checked(law: Law) -> Law:
        if isinstance(law, GeneralLaw):
            raise jump.site.fault("a jump whose law is not phase-type has no matrices to export", _USE_PHASES)
        return law

    size = Term("deferred", (jump.size,), jump.size.site, checked, "distribution")
    return replace(handler, jump=replace(jump, size=size))


def _exportable(model: Model) -> Model:
    """Refuses the general laws of sizes. `Environment` refuses those of timers, and clocks."""
    if isinstance(model.start_level, GeneralLaw):
        raise model.sites["start level"].error(
            "a start level whose law is not phase-type has no matrices to export", _USE_PHASES
        )
    if model.is_discrete:
        return model
    return replace(model, handlers=tuple(map(_with_phase_type_jump, model.handlers)))


def export(model: Model, max_states: int | None, warn: Callable[[Diagnostic], None]) -> Export:
    model.refuse_traces()
    if model.buffers:
        raise model.site.error(
            f"`{model.name}` is a network, and an export holds the blocks of one level",
            "to export a buffer that reads no other, write it as a `queue`",
        )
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
    if model.service:
        if not is_ready_to_count(model):
            raise why_uncountable(model) or model.service.law.site.error(
                "this `service` time is not phase-type, so no finite blocks describe the queue",
                "`mfqc run` solves it; for an export, use a law such as `Erlang(k, mean = ...)` or `Fit(mean, scv)`",
            )
        model = counted(model).model
    model = _exportable(model)
    environment = Environment(model, max_states or limits.BLOCK_STATES)
    heading = {"format": FIRST_FORMAT, "name": model.name, "states": environment.size}
    if model.is_unordered or (model.colors and is_layered(environment)):
        layered = compile_layered(environment, (), warn)
        labels = _labels(layered)
        return (
            heading
            | layered_arrays(layered.layers)
            | {"format": LAYERED_FORMAT, "start": layered.start}
            | {"labels": labels + [f"arriving in {label}" for label in labels]}
        )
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
