"""One path of a network."""

from __future__ import annotations

import numpy as np

from mfqlang.ir.grid import Grid
from mfqlang.ir.model import Handler, LevelEvent
from mfqlang.ir.scalars import Array
from mfqlang.simulate.blueprint import Happening, is_about
from mfqlang.simulate.engine import state
from mfqlang.simulate.network.engine.state import Gauge, Network, Reaction
from mfqlang.simulate.network_blueprint import NetworkBlueprint
from mfqlang.simulate.walker import Walker

_COUNTERS = ("offered", "lost", "losses", "negative_inflows", "negative_outflows")


class NetworkWalker(Walker):
    _blueprint: NetworkBlueprint

    def _connect(self) -> int:
        blueprint, self.stops = self._blueprint, []
        gauges = [Gauge(**fields) for fields in blueprint.gauges]
        for buffer in blueprint.model.buffers:
            levels, goal = blueprint.stops_of[buffer.number], blueprint.watch.goal
            if goal is not None:
                is_focus = buffer.number == blueprint.watch.buffer
                goal = levels[int(np.abs(np.array(levels) - goal).argmin())] if is_focus else None
            gauges[buffer.number].set(
                stops=[state.Stop(level=level, is_goal=level == goal) for level in levels],
                reactions=[self._reaction(LevelEvent(level, buffer.number)) for level in levels],
                stop_count=len(levels),
            )
        self.network = Network(engine=self.engine, gauges=gauges, **blueprint.network)
        self.network.set(
            focus=gauges[blueprint.watch.buffer], reactions=map(self._reaction, blueprint.signals)
        )
        self.network.set(**{name: np.zeros(len(blueprint.model.buffers)) for name in _COUNTERS})
        return self.network.address()

    def _reaction(self, happening: Happening) -> Reaction:
        made, signal = self._blueprint.handlers, self._signal(happening)
        heard = (
            [happening]
            if isinstance(happening, Handler)
            else [h for h in made if is_about(h.trigger, happening)]
        )
        heard.sort(key=_owner)
        signal.set(handlers=[made[handler] for handler in heard])
        return Reaction(
            signal=signal,
            buffers=[(handler.jump and handler.jump.buffer) or 0 for handler in heard],
            owners=list(map(_owner, heard)),
            are_chosen=np.zeros(len(heard)),
        )

    def _add_tables(self) -> None:
        super()._add_tables()
        if len(self.engine.array("zonings")) < len(self._blueprint.zonings):
            self.engine.set(zonings=self._blueprint.zonings)

    def grid(self, registers: Array, level: int = state.PROBE) -> Grid:
        grid = super().grid(registers, level)
        gauges = self._blueprint.continuum.gauges if level == state.PROBE else []
        return grid.having({gauge.key("level"): grid.leaves[gauge.key("probe")] for gauge in gauges})

    def _reads_true_level(self, register: int) -> bool:
        return register in self._blueprint.of_handlers

    def follow(self, other: Walker) -> None:
        super().follow(other)
        level = self.registers[self._blueprint.gauges[self._blueprint.watch.buffer]["level"]]
        self.path.set(level=level, is_busy=level > 0)

    def take_totals(self) -> Array:
        offered, lost = self.network.array("offered"), self.network.array("lost")
        totals = np.append(self.engine.time, np.column_stack([offered, lost]))
        self.engine.time, offered[:], lost[:] = 0.0, 0.0, 0.0
        return totals

    def losses(self) -> Array:
        return np.array(self.network.array("losses"))

    def saw_negative(self, flow: str, buffer: int) -> bool:
        return bool(self.network.array(f"negative_{flow}s")[buffer])


def _owner(handler: Handler) -> int:
    """The network itself comes first."""
    return 0 if handler.owner is None else handler.owner + 1
