"""The error behind the status with which a loop came back."""

from __future__ import annotations

from typing import NoReturn

import numpy as np

from mfqlang.ir.grid import Grid
from mfqlang.ir.model import LevelEvent
from mfqlang.ir.scalars import show
from mfqlang.simulate.blueprint import Blueprint
from mfqlang.simulate.engine import state
from mfqlang.simulate.network.gauges import Gauges
from mfqlang.simulate.samples import REACHED, values_of


def raise_fault(blueprint: Blueprint, engine: state.Engine, grid: Grid) -> NoReturn:
    """`grid` is the state in which it happened."""
    status, model = engine.status, blueprint.model
    if status == state.ENDLESS:
        site = next((h.site for h in model.handlers if isinstance(h.trigger, LevelEvent)), model.site)
        raise site.error(
            "handlers fire each other for ever in zero time", "add a `when` condition that ends the loop"
        )
    if status == state.ENDLESS_TIMERS:
        timer = blueprint.assembler.layout.slots[
            int(np.argmax([t.rings for t in engine.array("timers")]))
        ].timer
        raise timer.site.error(
            "moves follow each other for ever in zero time", "give one of them a time above 0"
        )
    if status == state.CHATTERS and isinstance(blueprint.continuum, Gauges):
        buffer = model.buffers[min(blueprint.continuum.gauges[engine.culprit].weights)]
        raise buffer.site.error(
            f"the levels of `{buffer.name}` and other buffers switch each other's flows infinitely often",
            "switch with a `var` that is set at one level and cleared at another",
        )
    if status == state.CHATTERS:
        raise model.site.error(
            "the level is held on a threshold that moves with the time, or that comes from rounding",
            "let the flow change gradually across it, or give the queue a `capacity`",
        )
    if status == state.RUNAWAY:
        raise model.site.error(
            f"a flow or a rate grows without bound near the level {show(engine.array('path').level)}"
        )
    if status == state.BROWNIAN_COLOR:
        raise model.variance.site.error(
            "Brownian fluid has no color, so `colors` and `variance` can't be combined"
        )
    if engine.culprit not in blueprint.roles:
        raise model.site.error(f"a rate is too large for doubles{REACHED}")
    term, message = blueprint.roles[engine.culprit]
    if status == state.COLOR_RAISES_ITSELF:
        message = (
            f"this flow's color keeps {'changing' if model.is_unordered else 'raising'} itself, now to {{}}"
        )
    raise term.site.error(message.replace("{}", show(values_of(term, grid, 1)[0])))
