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
# A value this many e-folds below 1 underflows.
_UNDERFLOW = 720
# A panel of Gauss's rule spans this many steps, and at most this many e-folds.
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

    @property
    def breaks(self) -> Array:
        """The log is linear between these."""
        return np.array([*(piece.low for piece in self._pieces), self.length])


def panels(mesh: Array, breaks: Array, log_at: Callable[[float], float]) -> list[tuple[float, float]]:
    """Intervals for Gauss's rule, for an integrand of about the size exp(log_at). They omit where it underflows.

    `mesh` has the steps of all its factors, and `breaks` the ends of their pieces.
    """
    edges = np.union1d(np.unique(mesh.clip(0, breaks.max()))[::_STEPS_PER_PANEL], breaks).tolist()
    found: list[tuple[float, float]] = []
    for (low, first), (high, last) in pairwise((edge, log_at(edge)) for edge in edges):
        if max(first, last) > -_UNDERFLOW:
            if min(first, last) < -_UNDERFLOW:
                edge = low + (high - low) * (first + _UNDERFLOW) / (first - last)
                low, high = (edge, high) if first < last else (low, edge)
            folds = max(first, last) - max(min(first, last), -_UNDERFLOW)
            found += pairwise(np.linspace(low, high, 2 + int(folds / _FOLDS_PER_PANEL)).tolist())
    return found


def gauss_rule(low: float, high: float) -> tuple[Array, Array]:
    """The nodes as distances from `low`, and their weights."""
    half = (high - low) / 2
    return half * (1 + _NODES), half * _WEIGHTS
