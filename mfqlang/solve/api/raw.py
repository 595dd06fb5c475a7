"""Solving from plain matrices, without the language. Faults in the input raise ValueError."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from mfqlang.solve.api.reals import real_array
from mfqlang.solve.blocks import Array, Edges, SolveError
from mfqlang.solve.colored.folding import build_shapes
from mfqlang.solve.colored.law import ColoredLaw
from mfqlang.solve.colored.stack import ColorBlock, Stack, StackGraph

# A row's sum counts as zero within this share of its largest rate. Rates that were printed to about ten digits pass.
_ROW_SUM_TOLERANCE = 1e-9


def checked_rates(matrix: ArrayLike, name: str, size: int | None = None) -> Array:
    rates = real_array(matrix, name)
    if rates.ndim != 2 or rates.shape != (size or len(rates),) * 2 or not np.isfinite(rates).all():
        order = f" of order {size}" if size else ""
        raise ValueError(f"{name} must be a finite square matrix{order}")
    if ((rates < 0) & ~np.eye(len(rates), dtype=bool)).any():
        raise ValueError(f"{name} has a negative rate")
    return rates


def checked_generator(matrix: ArrayLike, name: str = "the generator", leaving: Array | float = 0.0) -> Array:
    """Its off-diagonal rates. With the rates `leaving` it, each row must sum to zero."""
    rates = checked_rates(matrix, name)
    is_unbalanced = np.abs(rates.sum(axis=1) + leaving) > _ROW_SUM_TOLERANCE * np.abs(rates).max(axis=1)
    if is_unbalanced.any():
        raise ValueError(f"row {np.argmax(is_unbalanced)} of {name} does not sum to zero")
    np.fill_diagonal(rates, 0)
    return rates


def checked_number(value: float, name: str) -> float:
    number = real_array(value, name)
    if number.size != 1:
        raise ValueError(f"{name} must be one number")
    return float(number.item())


def checked_vector(values: ArrayLike, size: int, name: str) -> Array:
    vector = real_array(values, name)
    if vector.shape != (size,) or not np.isfinite(vector).all():
        raise ValueError(f"{name} must be {size} finite numbers")
    return vector


class ColoredSolution:
    """The long-run law of a colored queue. Vectors are over all phases."""

    def __init__(self, stack: Stack, start: Array, size: int) -> None:
        graph = StackGraph(stack)
        classes = graph.closed_classes(graph.reachable(start))
        if len(classes) > 1:
            raise SolveError("the queue has more than one closed class")
        self._law = ColoredLaw(build_shapes(stack, graph.reachable(stack.blocks[0].phases[classes[0]])))
        self._size, self._count = size, len(stack.blocks)

    def _by_phase(self, color: int, values: Array) -> Array:
        found = np.zeros(self._size)
        if color in self._law.shapes:
            shape = self._law.shapes[color]
            found[shape.phases[shape.clock > 0]] = values[shape.clock > 0]
        return found

    @property
    def top(self) -> Array:
        """P(top = c, phase = j) at [c, j]; row 0 is the empty queue."""
        return np.array(
            [self._by_phase(c, self._law.occupancy.get(c, np.zeros(0))) for c in range(self._count)]
        )

    def psi(self, color: int) -> Array:
        """Ψ of a color, from its rising phases to its falling ones; rows of phases that can't occur are 0."""
        psi = np.zeros((self._size, self._size))
        if color and color in self._law.shapes:
            shape = self._law.shapes[color]
            rising, falling = shape.phases[shape.drift > 0], shape.phases[shape.drift < 0]
            psi[np.ix_(rising, falling)] = self._law.folded[color].psi
        return psi

    def density(self, amounts: Sequence[float]) -> Array:
        """Theorem 1: the joint density of the colors that are present, with `amounts[c - 1]` of color c."""
        amounts = real_array(amounts, "amounts").ravel().tolist()
        if len(amounts) != self._count - 1:
            raise ValueError(f"give an amount for each of the {self._count - 1} colors")
        top = max((color for color, amount in enumerate(amounts, 1) if amount > 0), default=0)
        return self._by_phase(top, self._law.joint_density(amounts))

    def mean(self) -> float:
        """The mean of the total level."""
        return float(self._law.level_moments(0.0, 1)[1])

    def tail(self, level: float) -> float:
        """P(total level > level)."""
        level = checked_number(level, "the level")
        return 1.0 if level < 0 else float(self._law.level_moments(level, 0)[0])


def solve_colored(
    generators: Sequence[ArrayLike],
    drifts: Sequence[ArrayLike],
    lifts: Mapping[tuple[int, int], ArrayLike],
    clock: ArrayLike | None = None,
) -> ColoredSolution:
    """`generators[c]` holds the rates within color c, from the empty queue (c = 0) up; `drifts[c - 1]` its drifts.

    `lifts[c, d]` holds the rates that start the color d > c in a phase that rises there. With its lifts, each row
    of a generator sums to zero. `clock` is 0 in the phases of jumps, which take no time, and 1 elsewhere.

    With n phases, each matrix is (n, n), and each drift and `clock` are (n,). Several closed classes, or a color
    that never runs out, raise SolveError. The law is that of Theorem 1 of
    Van Houdt (2026), "Colored Markov Modulated Fluid Queues", preprint.
    """
    count = len(generators)
    if len(drifts) != count - 1:
        raise ValueError("give a drift for each color, and one more generator for the empty queue")
    size = len(checked_rates(generators[0], "generators[0]"))
    speeds = [np.zeros(size), *(checked_vector(drift, size, "each drift") for drift in drifts)]
    ticking = np.ones(size) if clock is None else checked_vector(clock, size, "clock")
    leaving: list[dict[int, Edges]] = [{} for _ in generators]
    for (color, above), matrix in lifts.items():
        rates = checked_rates(matrix, f"lifts[{color}, {above}]", size)
        if not 0 <= color < above < count or (rates < 0).any() or rates[:, speeds[above] <= 0].any():
            raise ValueError(f"lifts[{color}, {above}] must hold rates into rising phases of a higher color")
        leaving[color][above - color] = Edges.of(rates)
    blocks = []
    for color, (generator, speed, lifted) in enumerate(zip(generators, speeds, leaving, strict=True)):
        lifting = sum((edges.row_sums(size) for edges in lifted.values()), np.zeros(size))
        rates = checked_generator(
            checked_rates(generator, f"generators[{color}]", size), f"generators[{color}]", lifting
        )
        blocks.append(ColorBlock(np.arange(size), speed, ticking, Edges.of(rates), lifted))
    start = np.flatnonzero(sum((edges.row_sums(size) for edges in leaving[0].values()), np.zeros(size)))
    return ColoredSolution(Stack(tuple(blocks)), start if len(start) else np.arange(size), size)
