"""What the solver takes: a queue as arrays over numbered phases."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple, TypeVar, overload

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]
# The rate s at which the clock leaks, or a batch of such rates. All that depends on a batch has it as a first
# axis, because a call to NumPy costs more than the arithmetic of one small solve.
Rates = complex | Array


# Zones number the parts of the level axis from the bottom: threshold k is zone 2k, and the regime above it
# is zone 2k + 1. These two slices pick either kind from a sequence with one entry for each zone.
THRESHOLDS = slice(0, None, 2)
REGIMES = slice(1, None, 2)

_Index = TypeVar("_Index", int, Array)


def threshold_zone(k: _Index) -> _Index:
    """The zone of threshold k."""
    return 2 * k


def regime_zone(k: _Index) -> _Index:
    """The zone of regime k, which lies just above threshold k."""
    zone: _Index = 2 * k + 1
    return zone


@overload
def is_regime(zone: int) -> bool: ...
@overload
def is_regime(zone: Array) -> Array: ...
def is_regime(zone: int | Array) -> bool | Array:
    """Whether the zone is a regime, and not a threshold."""
    return zone % 2 == 1


def index_of(zone: _Index) -> _Index:
    """The k of the threshold or regime that this zone is."""
    return zone // 2


class SolveError(ArithmeticError):
    """The blocks have no solution, or none that doubles can hold."""


class Edges(NamedTuple):
    """A sparse square matrix. Entries at the same place add up."""

    origin: Array
    target: Array
    weight: Array

    @staticmethod
    def of(matrix: Array) -> Edges:
        """The entries of a dense matrix that are not zero."""
        origin, target = np.nonzero(matrix)
        return Edges(origin, target, matrix[origin, target])

    @staticmethod
    def joined(parts: list[Edges]) -> Edges:
        """The sum of the matrices."""
        parts = [part for part in parts if len(part.origin)]
        if not parts:
            return NO_EDGES
        if len(parts) == 1:
            return parts[0]
        return Edges(*map(np.concatenate, zip(*parts, strict=True)))

    @staticmethod
    def identity(phases: Array) -> Edges:
        return Edges(phases, phases, np.ones(len(phases)))

    def only(self, kept: Array) -> Edges:
        return Edges(self.origin[kept], self.target[kept], self.weight[kept])

    def row_sums(self, size: int) -> Array:
        return accumulate(self.origin, self.weight, size)

    def block(self, rows: Array, columns: Array, size: int) -> Array:
        """The dense block at these rows and columns, with all other columns summed into a last one."""
        row_of = places(rows, size, absent=len(rows))
        column_of = places(columns, size, absent=len(columns))
        width = len(columns) + 1
        cells = row_of[self.origin] * width + column_of[self.target]
        return accumulate(cells, self.weight, (len(rows) + 1) * width).reshape(-1, width)[:-1]


NO_EDGES = Edges(np.zeros(0, int), np.zeros(0, int), np.zeros(0))


def places(members: Array, size: int, absent: int = -1) -> Array:
    """For each of 0..size-1, its place among `members`."""
    place = np.full(size, absent)
    place[members] = np.arange(len(members))
    return place


def accumulate(cells: Array, weights: Array, size: int) -> Array:
    """For each of 0..size-1, the sum of the weights in that cell."""
    if weights.dtype.kind == "c":
        return np.bincount(cells, weights.real, size) + 1j * np.bincount(cells, weights.imag, size)
    return np.bincount(cells, weights, size).astype(float, copy=False)


def diagonal(matrices: Array) -> Array:
    """A view that can be written to."""
    view: Array = np.einsum("...ii->...i", matrices)
    return view


def times(row: Array, matrix: Array) -> Array:
    """row @ matrix, or that for each member of a batch."""
    product: Array = row @ matrix if matrix.ndim == 2 else (row[..., None, :] @ matrix)[..., 0, :]
    return product


def for_each(batch: tuple[int, ...], matrix: Array, kind: DTypeLike) -> Array:
    """A copy of the matrix for each member of a batch."""
    copies = np.empty((*batch, *matrix.shape[-2:]), kind)
    copies[...] = matrix
    return copies


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The rates that hold at one threshold, or between two.

    `drift`, `variance` and `clock` have one entry for each phase, and `rates` leads between phases.
    `clock` is 1 in a phase that takes time and 0 in one that only stands for a part of a jump.
    A discrete level has no drift: it moves one step by the rates in `up` and `down`.
    `leak` is the rate at which paths vanish.
    """

    rates: Edges
    drift: Array
    variance: Array
    clock: Array
    up: Edges = NO_EDGES
    down: Edges = NO_EDGES
    leak: Array | float = 0.0

    def leak_at(self, s: Rates) -> Array:
        """`leak` plus s times `clock`, by phase, for a rate s or a batch of them."""
        return np.asarray(self.leak + np.multiply.outer(s, self.clock))


class Exit(IntEnum):
    """What a phase does at a threshold."""

    STAY = 0
    UP = 1
    DOWN = 2
    BOTH = 3  # Brownian on both sides
    STOP = 4  # the path ends here, and is counted


@dataclass(frozen=True, eq=False)
class Threshold:
    """A level at which rates may change and mass may gather.

    A path that arrives changes phase by `arrival`. Then, and after each transition while it stays,
    it changes phase by `settle` and follows `exits`. None stands for the identity.
    """

    level: float
    dynamics: Dynamics
    exits: Array
    arrival: Edges | None = None
    settle: Edges | None = None


@dataclass(frozen=True, eq=False)
class System:
    """An uncolored queue. `regimes[k]` lies above `thresholds[k]`; the first threshold is level 0.

    The buffer is infinite if a regime lies above the last threshold. A bounded regime of a discrete
    queue holds no level, or a power of two of them. Where a variance jumps, `f * variance**continuity`
    is continuous: 1/2 is Stratonovich's rule and 1 is Itô's.
    """

    thresholds: tuple[Threshold, ...]
    regimes: tuple[Dynamics, ...]
    is_discrete: bool = False
    continuity: float = 0.5

    @property
    def size(self) -> int:
        return len(self.thresholds[0].exits)

    @property
    def is_bounded(self) -> bool:
        return len(self.regimes) < len(self.thresholds)

    def dynamics_of(self, zone: int) -> Dynamics:
        k = index_of(zone)
        return self.regimes[k] if is_regime(zone) else self.thresholds[k].dynamics

    def width(self, regime: int) -> float:
        """The length of a regime, or its number of levels."""
        if regime + 1 == len(self.thresholds):
            return np.inf
        distance = self.thresholds[regime + 1].level - self.thresholds[regime].level
        return distance - 1 if self.is_discrete else distance


class Start(NamedTuple):
    """Paths begin at this threshold or, if `is_leaving`, just above it. `weights` is the mass in each phase."""

    threshold: int
    weights: Array
    is_leaving: bool = False
