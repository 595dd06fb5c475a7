"""The largest eigenvalue of an irreducible matrix with no negative entry off its diagonal.

Scaling the states by exp(h) keeps the eigenvalue, and it lies between the least and the greatest row sum. Inverse
iteration with the greatest as its shift levels the row sums (Noda, "Note on the computation of the maximal eigenvalue
of a non-negative irreducible matrix", 1971). They are formed with expm1, and never from the diagonal, so an eigenvalue
far below the rates keeps its digits.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from mfqlang.solve.blocks import Array, Edges, SolveError
from mfqlang.solve.markov.gth import leaky_inverse, stationary

# Up to this many states the inverse is dense, and free of subtraction.
_DENSE_STATES = 300
# The shift stays above the row sums by this share of the fastest rate, so that the inverse exists.
_DENSE_MARGIN, _SPARSE_MARGIN = 1e-60, 1e-14
_MOST_SHIFTS, _SOLVES_PER_SHIFT = 1500, 4
# A scaling that changes by less than this moves the eigenvalue by about its square.
_SETTLED = 1e-12
# Row sums within this share of their terms are level. A few more shifts then settle the slow states of a stiff chain.
_LEVEL, _EXTRA_SHIFTS = 1e-14, 3
# A slighter scaling is undone at the end, since its rounding times a fast rate may rival the eigenvalue.
_SLIGHT = 1e-6
_ROUNDING = 1e-15
_TINY = 1e-250
LARGEST_EXPONENT = 600.0
_Solve = Callable[[Array], Array]


def perron(rates: Edges, tilts: Array, gains: Array) -> float:
    """Of the generator with these `rates`, once each is multiplied by exp(tilt), and `gains` is added to its diagonal."""
    size, origin, target = len(gains), rates.origin, rates.target
    if tilts.max(initial=0) > LARGEST_EXPONENT or gains.max() == math.inf:
        return math.inf
    if size == 2 and not tilts.any():
        return _of_two(*np.bincount(origin, rates.weight * (origin != target), 2).tolist(), *gains.tolist())
    scaling, left, level_shifts = np.zeros(size), np.ones(size), 0
    for _ in range(_MOST_SHIFTS):
        exponents = tilts + (scaling[target] - scaling[origin])
        changes = rates.weight * np.expm1(exponents)
        sums = gains + np.bincount(origin, changes, size)
        if not np.ptp(sums):
            return float(sums[0])
        moves = Edges(origin, target, np.maximum(rates.weight * np.exp(exponents), _TINY * rates.weight))
        blur = np.abs(changes) + moves.weight * (np.abs(scaling[origin]) + np.abs(scaling[target]))
        noise = np.abs(gains) + np.bincount(origin, blur, size)
        # The rounding of a state with huge terms must not set the shift for the others.
        shift = (sums - _ROUNDING * noise).max()
        from_right, from_left = _inverse(moves.only(origin != target), np.maximum(shift - sums, 0.0))
        right = np.ones(size)
        for _ in range(_SOLVES_PER_SHIFT):
            right, left = _normalised(from_right(right)), _normalised(from_left(left))
        root, step = float(left @ sums / left.sum()), np.log(right)
        level_shifts += bool((sums - root <= _LEVEL * np.maximum(noise, left @ noise / left.sum())).all())
        if np.ptp(step) <= _SETTLED or level_shifts > _EXTRA_SHIFTS:
            if size > _DENSE_STATES or np.ptp(scaling) > _SLIGHT:
                return root
            left *= np.exp(-scaling)
            return float(
                left @ (gains + np.bincount(origin, rates.weight * np.expm1(tilts), size)) / left.sum()
            )
        scaling += step
        left = _normalised(left * right)
        scaling -= scaling[left.argmax()]
    raise SolveError("the largest eigenvalue of a source does not settle")


def _of_two(there: float, back: float, first: float, second: float) -> float:
    """The greater root of the characteristic polynomial, in the form that does not cancel."""
    slope = there + back - first - second
    spread = math.hypot((there - first) - (back - second), 2 * math.sqrt(there) * math.sqrt(back))
    if slope <= 0:
        return (spread - slope) / 2
    total = (slope + spread) / 2
    return first * (back / total) + second * ((there - first) / total)


def stationary_law(rates: Edges, size: int) -> Array:
    """Of an irreducible chain."""
    moves = rates.only(rates.origin != rates.target)
    if size <= _DENSE_STATES:
        law = stationary(_dense(moves, size))
    else:
        from mfqlang.solve.sparse.factor import generator_of, log_stationary

        law = np.exp(log_stationary(generator_of(*moves, size)))
    return np.asarray(law / law.sum())


def _normalised(vector: Array) -> Array:
    return np.asarray(np.maximum(vector / vector[np.abs(vector).argmax()], _TINY))


def _dense(edges: Edges, size: int) -> Array:
    return np.bincount(edges.origin * size + edges.target, edges.weight, size * size).reshape(size, size)


def _inverse(moves: Edges, leak: Array) -> tuple[_Solve, _Solve]:
    """Multiplication by a multiple of inv(diag(moves @ 1 + leak) - moves), of a column and of a row."""
    size, unit = len(leak), moves.weight.max()
    moves, leak = moves._replace(weight=moves.weight / unit), leak / unit
    if size <= _DENSE_STATES:
        inverse = leaky_inverse(
            _dense(moves, size), leak + _DENSE_MARGIN * min(1.0, leak.max() + _DENSE_MARGIN)
        )
        return (lambda column: inverse @ column), (lambda row: row @ inverse)
    from scipy import sparse

    from mfqlang.solve.sparse.factor import factorised, generator_of

    solver = factorised(sparse.diags_array(leak + _SPARSE_MARGIN) - generator_of(*moves, size))
    return solver.solve, lambda row: solver.solve(row, "T")


def heaviest_cycle(edges: Edges, size: int) -> tuple[float, Array]:
    """The greatest mean weight μ of a cycle in a strongly connected graph, by Karp's recursion.

    With it come heights h such that weight + h[target] - h[origin] is at most μ on every edge.
    """
    walks = np.full((size + 1, size), -math.inf)
    walks[0] = 0
    for length in range(size):
        np.maximum.at(walks[length + 1], edges.origin, edges.weight + walks[length, edges.target])
    lengths = np.arange(size)[:, None]
    mean = float(((walks[-1] - walks[:-1]) / (size - lengths)).min(axis=0).max())
    return mean, (walks[:-1] - mean * lengths).max(axis=0)
