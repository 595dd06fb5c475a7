"""The slope of the ODE for a colored queue's peak, which `periods` states.

The ODE takes thousands of slopes, and a call to NumPy costs more than the arithmetic of a small one. So colors
of equal sizes go together, and folding in the higher colors is one sparse product with the state.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from mfqlang.solve.blocks import Array
from mfqlang.solve.colored.folding import Shape
from mfqlang.solve.markov.gth import leaky_inverse


class PeakSlope:
    """`places[color]` is where that color's [Ψ, escape] lies in the state."""

    def __init__(self, shapes: Mapping[int, Shape], places: Mapping[int, Array]) -> None:
        groups: dict[tuple[int, ...], list[int]] = {}
        for color, shape in shapes.items():
            if color and places[color].size:
                groups.setdefault((len(shape.drift), *places[color].shape), []).append(color)
        self.batches = [_Batch(shapes, places, colors) for colors in groups.values()]

    def __call__(self, _: float, state: Array) -> Array:
        slope = np.zeros(len(state))
        for batch in self.batches:
            slope[batch.own] = batch.slope(state)
        return slope


class _Batch:
    """Each color has a matrix of rates per unit of level.

    Its rows are the rising, the falling and the resting phases. Its columns are in that order too, with the leak
    after the falling phases: as one more of them, the escape obeys the same equation as Ψ.
    """

    def __init__(self, shapes: Mapping[int, Shape], places: Mapping[int, Array], colors: list[int]) -> None:
        from scipy.sparse import csr_array

        self.own = np.array([places[color] for color in colors])
        self._up, size = self.own.shape[1], len(shapes[colors[0]].drift)
        self._ports = ports = self._up + self.own.shape[2] - 1
        self._moves = np.zeros((len(colors), size, size + 1))
        cells, sources, weights = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
        for member, color in enumerate(colors):
            shape = shapes[color]
            row = np.argsort(np.argsort(np.where(shape.drift == 0, 2, shape.drift < 0), kind="stable"))
            column, speed = row + (row >= ports), np.where(shape.drift == 0, 1, np.abs(shape.drift))
            self._moves[member, row[:, None], column] = shape.moves / speed[:, None]
            for lift in shape.lifts:
                origin, entered = np.nonzero(lift.rates)
                kept = np.append(lift.landing >= 0, True)
                landing = np.append(column[lift.landing], ports)[kept]
                cells.append((((member * size + row[origin]) * (size + 1))[:, None] + landing).ravel())
                sources.append(places[color + lift.by][entered][:, kept].ravel())
                weights.append((lift.rates[origin, entered] / speed[origin]).repeat(len(landing)))
        self._folding = csr_array(
            (np.concatenate(weights), (np.concatenate(cells), np.concatenate(sources))),
            shape=(self._moves.size, sum(part.size for part in places.values())),
        )

    def slope(self, state: Array) -> Array:
        up, ports, block = self._up, self._ports, state[self.own]
        rates = self._moves + (self._folding @ state).reshape(self._moves.shape)
        if ports < rates.shape[1]:
            waking = rates[:, ports:, : ports + 1]
            leaving = leaky_inverse(rates[:, ports:, ports + 1 :], waking.sum(axis=-1)) @ waking
            rates = rates[:, :ports, : ports + 1] + rates[:, :ports, ports + 1 :] @ leaving
        staying = rates.reshape(len(rates), -1)[:, :: ports + 2]
        staying[:] = 0
        staying[:] = -rates.sum(axis=-1)
        rising = rates[:, :up] + block[..., :-1] @ rates[:, up:]
        slope: Array = rising[..., up:] + rising[..., :up] @ block
        return slope
