"""A linear equation in the level, whose solution may grow or shrink by more than a double can hold."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mfqlang.solve.blocks import Array, SolveError
from mfqlang.solve.layered.integrate import Path, Tolerance

# A piece ends once its solution has changed in size by this factor.
_RANGE = 1e3
_MOST_PIECES = 400
# A panel of Gauss's rule spans this many steps, and at most this many e-folds of a piece's trend.
_STEPS_PER_PANEL, _FOLDS_PER_PANEL = 16, 8
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


class Scaled(NamedTuple):
    """The values times exp(log). They have the shape (colors, rows, slots), and their first row sets the scale."""

    values: Array
    log: float

    def rescaled(self) -> Scaled:
        values = np.maximum(self.values, 0)
        size = _size(values)
        return Scaled(values / size, self.log + math.log(size)) if size else Scaled(values, -math.inf)

    def over(self, log: float) -> Array:
        """In units of exp(log)."""
        return np.asarray(self.values * np.exp(self.log - log))


def _size(values: Array) -> float:
    return float(np.abs(values[:, 0]).sum())


class _Piece(NamedTuple):
    """y(low + x) = path(x) exp(log + trend x)."""

    low: float
    log: float
    trend: float
    path: Path


class ScaledPath:
    """y' = slope(x, y) from 0 to `length`. With its exponential trend taken out, a wide buffer takes few steps."""

    def __init__(
        self,
        slope: Callable[[float, Array], Array],
        start: Scaled,
        length: float,
        reach: tuple[int, int],
        tolerance: Tolerance,
    ) -> None:
        self._pieces: list[_Piece] = []
        self.length, self.end = length, start.rescaled()
        self.highest = self.end.log
        low = trend = 0.0

        def steady(x: float, y: Array) -> Array:
            return np.asarray(slope(low + x, y) - trend * y)

        def has_drifted(y: Array) -> bool:
            return not 1 / _RANGE < _size(y) < _RANGE

        while len(self._pieces) < _MOST_PIECES:
            path = Path(steady, self.end.values, length - low, reach, tolerance, has_drifted)
            self._pieces.append(_Piece(low, self.end.log, trend, path))
            self.end = Scaled(path.end, self.end.log + trend * path.mesh[-1]).rescaled()
            self.highest = max(self.highest, self.end.log)
            if path.mesh[-1] >= length - low or low + path.mesh[-1] >= length or self.end.log == -math.inf:
                return
            low += path.mesh[-1]
            trend = float(slope(low, self.end.values)[:, 0].sum())
        raise SolveError("the equations of its colors need too many steps in the level")

    def __call__(self, x: float) -> Scaled:
        piece = self._pieces[max(bisect_right(self._pieces, x, key=lambda piece: piece.low) - 1, 0)]
        return Scaled(np.maximum(piece.path(x - piece.low), 0), piece.log + piece.trend * (x - piece.low))

    @property
    def mesh(self) -> Array:
        return np.concatenate([piece.low + np.array(piece.path.mesh) for piece in self._pieces])

    def panels(self, other_mesh: Array, least_log: float) -> list[tuple[float, float]]:
        """Intervals on which y is smooth, and so is a solution with the other mesh. They omit where y is below the log."""
        mesh, panels = np.union1d(self.mesh, other_mesh), []
        for start, log, trend, path in self._pieces:
            low, high = start, min(start + path.mesh[-1], self.length)
            if trend:
                edge = start + (least_log - log) / trend
                low, high = (max(low, edge), high) if trend > 0 else (low, min(high, edge))
            if low < high:
                edges = [low, *mesh[(mesh > low) & (mesh < high)][_STEPS_PER_PANEL::_STEPS_PER_PANEL], high]
                for left, right in pairwise(edges):
                    parts = 1 + int(abs(trend) * (right - left) / _FOLDS_PER_PANEL)
                    panels += pairwise(np.linspace(left, right, parts + 1).tolist())
        return panels


def gauss_rule(low: float, high: float) -> tuple[Array, Array]:
    """The nodes as distances from `low`, and their weights."""
    half = (high - low) / 2
    return half * (1 + _NODES), half * _WEIGHTS
