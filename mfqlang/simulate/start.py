"""The states in which runs start."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from mfqlang.ir.grid import Grid
from mfqlang.ir.model import Buffer, Model, Part
from mfqlang.ir.scalars import Array
from mfqlang.ir.terms import LEVEL, TOP, Term
from mfqlang.simulate.draws import draw
from mfqlang.simulate.engine.state import ENTRY, NONE
from mfqlang.simulate.samples import values_of
from mfqlang.simulate.timers import Layout, Stay

_MOST_REDRAWS = 5000
# A step of the uniformized chain is squared this often, which is as good as for ever.
_SQUARINGS = 80
# States with more than this chance must agree on the long run to within `_AGREEMENT`.
_POSSIBLE, _AGREEMENT = 1e-9, 1e-6


def is_fixed(model: Model) -> bool:
    """Whether every run starts in the same state."""
    is_sure = all(part.chain.initial.max() == 1 for part in model.parts)
    levels = [each.start_level for each in model.buffers] or [model.start_level]
    return is_sure and model.start_given is None and all(isinstance(level, float) for level in levels)


def _states(part: Part, law: Array, count: int, random: Generator) -> Array:
    if part.copies == 1:
        return random.choice(len(law), count, p=law)
    return random.multinomial(part.copies, law, count)


def _own_law(model: Model, part: Part, grid: Grid) -> tuple[Array, dict[int, Stay]]:
    """The long-run law of one copy, and its visits to the states with timers."""
    size, site = len(part.chain.states), model.sites["start sources"]
    rates = np.zeros((size, size))
    for moves in part.chain.moves:
        if isinstance(moves.rate, Term) and any(
            name.startswith(("source ", "clock ", "trace ")) for name in moves.rate.reads
        ):
            raise site.error(
                "a simulation can't start sources that read each other, a clock or a trace, in their long-run law",
                "use `initially`",
            )
        rate = values_of(moves.rate, grid, 1)[0] if isinstance(moves.rate, Term) else moves.rate
        np.add.at(rates, (moves.origin, moves.target), np.maximum(rate, 0))
    np.fill_diagonal(rates, 0)
    stays = {timer.origin: Stay(timer, rates[timer.origin].sum()) for timer in part.chain.timers}
    for timer in part.chain.timers:
        rates[timer.origin, timer.target] += stays[timer.origin].rate * (timer.origin != timer.target)
    leaving = rates.sum(axis=1)
    step = np.eye(size) + (rates - np.diag(leaving)) / (2 * leaving.max() or 1)
    for _ in range(_SQUARINGS):
        step, before = step @ step, step
        step /= step.sum(axis=1, keepdims=True)
        if np.allclose(step, before, rtol=1e-14, atol=0):
            break
    law = part.chain.initial @ step
    if np.abs(step[law > _POSSIBLE] - law).max() > _AGREEMENT:
        raise site.error("the sources have no single long-run law")
    return np.asarray(law / law.sum()), stays


class Starts:
    """`marks` cut each clock's period into pieces."""

    def __init__(self, model: Model, marks: dict[str, Array]) -> None:
        self._model, self._marks, self._layout = model, marks, Layout(model, ENTRY)
        self._stays: list[dict[int, Stay]] = []
        self._laws = [part.chain.initial for part in model.parts]
        if model.start_given is not None:
            grid = self._grid(
                [_states(part, part.chain.initial, 1, np.random.default_rng(0)) for part in model.parts],
                np.zeros(1),
            )
            found = [_own_law(model, part, grid) for part in model.parts]
            self._laws, self._stays = [law for law, _ in found], [stays for _, stays in found]

    def _grid(self, parts: list[Array], ages: Array) -> Grid:
        """The sources read a random start level as 0."""
        model = self._model
        level = model.start_level if isinstance(model.start_level, float) else 0.0
        leaves: dict[str, float] = {variable.key: variable.initial for variable in model.variables}
        starts = {b.key: b.start_level if isinstance(b.start_level, float) else 0.0 for b in model.buffers}
        leaves |= {part.rate_key: trace.values[0] for part, trace in model.traces}
        values = {**leaves, **starts, LEVEL: level, TOP: model.colors > 0 and level > 0}
        columns = {name: np.array([[float(value)]]) for name, value in values.items()}
        columns |= {key: ages[None] % marks[-1] for key, marks in self._marks.items()}
        return Grid(columns, [part[None] for part in parts])

    def _levels(self, model: Model | Buffer, count: int, random: Generator) -> Array:
        levels = draw(model.start_level, count, random)
        for _ in range(_MOST_REDRAWS):
            if not (over := np.flatnonzero(levels > model.capacity)).size:
                return levels
            levels[over] = draw(model.start_level, len(over), random)
        raise model.sites.get("start level", model.site).error(
            "this law fits the capacity too rarely to simulate"
        )

    def _sources(self, count: int, random: Generator) -> list[Array]:
        """The states of each part, and last the time for which the clocks have run."""
        model, batches, found = self._model, [], 0
        for _ in range(_MOST_REDRAWS):
            size = count if model.start_given is None else max(count, 1000)
            parts = [
                _states(part, law, size, random) for part, law in zip(model.parts, self._laws, strict=True)
            ]
            if model.start_given is None:
                return [*parts, np.zeros(count)]
            # A clock starts at 0, even among sources in their long run.
            ages = np.zeros(size)
            holds = values_of(model.start_given, self._grid(parts, ages), size) == 1
            batches.append([part[holds] for part in (*parts, ages)])
            if (found := found + int(holds.sum())) >= count:
                return [np.concatenate(each)[:count] for each in zip(*batches, strict=True)]
        raise model.sites["start sources"].error(
            "the condition after `given` has probability zero, or is too rare to simulate"
        )

    def _deadlines(self, parts: list[Array], ages: Array, random: Generator) -> list[Array]:
        """The registers of the clocks and of the traces, and then the heaps. A fresh timer begins at the time 0."""
        dials, heaps = [], np.zeros((len(ages), self._layout.size))
        for number, (part, timer, heap) in enumerate(self._layout.slots):
            states, shape = parts[part.number], (len(ages), part.copies)
            counts = (states == timer.origin).astype(int) if part.copies == 1 else states[:, timer.origin]
            deadlines, stages = np.zeros(shape), np.zeros(shape)
            if part.chain.is_clock:
                marks = self._marks[part.time_key]
                times = ages % marks[-1]
                pieces = marks.searchsorted(times, "right") - 1
                dials += [times, pieces]
                deadlines[:, 0] = marks[pieces + 1] - times
                stages[:, 0] = np.where(pieces + 2 < len(marks), pieces + 1, NONE)
            elif self._stays and not part.chain.trace:
                rests = self._stays[part.number][timer.origin].rest(deadlines.size, random).reshape(shape)
                deadlines = np.sort(np.where(np.arange(part.copies) < counts[:, None], rests, np.inf))
                stages[:] = NONE
            entries = np.stack([deadlines, stages, np.full(shape, number)], axis=-1).reshape(len(ages), -1)
            rows = np.column_stack([counts, entries])
            heaps[counts > 0, heap : heap + rows.shape[1]] = rows[counts > 0]
        rates = [np.tile([trace.values[0], 1.0], (len(ages), 1)) for _, trace in self._model.traces]
        return [*dials, *rates, heaps]

    def draw(self, scales: Array, looks: Array, random: Generator) -> Array:
        """A row for each scale: the level, the scale, the number of looks, and the registers of the state."""
        count = len(scales)
        variables = [np.full(count, variable.initial) for variable in self._model.variables]
        of_buffers = [self._levels(buffer, count, random) for buffer in self._model.buffers]
        level = of_buffers[0] if of_buffers else self._levels(self._model, count, random)
        *parts, ages = self._sources(count, random)
        return np.column_stack(
            [level, scales, looks, *parts, *variables, *self._deadlines(parts, ages, random), *of_buffers]
        )
