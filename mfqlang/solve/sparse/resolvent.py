"""Solves y (Q - z R) = f, where Q and the diagonal R are Kronecker sums over the factors.

Then Q - z R is the Kronecker sum of the factors' own Q - z R. Each of those but the last is brought to triangular
form by a unitary Schur basis, since its eigenvectors would be hopelessly ill-conditioned. Back substitution leaves
shifted systems of the last factor, as in Golub, Nash and Van Loan, "A Hessenberg-Schur method for the problem
AX + XB = C" (1979). With one factor, this is plain sparse LU.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import schur
from scipy.linalg.lapack import zgtsv, ztrsyl, ztrtrs

from mfqlang.solve.blocks import Array, SolveError
from mfqlang.solve.markov.digraph import sparse_cells
from mfqlang.solve.sparse.factor import Factor, Sparse, factorised, kronecker_sum

Ending = Literal["tridiagonal", "triangular", "sylvester", "sparse"]
# Small factors are merged up to this size, because each row of the back substitution costs a call from Python.
_MERGED_STATES = 36
# A Schur form of more states than this costs more than it saves.
_SCHUR_STATES = 600
# Back substitution goes by halves down to this many rows, so that most of it is matrix products.
_ROWS_AT_ONCE = 8
# Seconds on one core: for a call from Python, a complex multiplication in a product, one in LAPACK's unblocked
# Sylvester solver, an entry of a tridiagonal system, and a cubed state of a Schur form.
_CALL, _PRODUCT, _UNBLOCKED, _ENTRY, _SCHUR = 6e-6, 3e-10, 1.5e-9, 4e-8, 1.2e-8


class Grouping(NamedTuple):
    """The factors of each axis, and how the last axis is solved.

    `setup` is the time to prepare a pole, `solve` that of each solve there, and `held` the bytes that a pole keeps.
    """

    groups: list[list[int]]
    ending: Ending
    setup: float
    solve: float
    held: float


def grouping(factors: Sequence[Factor]) -> Grouping:
    """The quickest way to solve with these factors."""

    def size(group: list[int]) -> int:
        return math.prod(factors[place].size for place in group)

    groups = sorted(([place] for place in range(len(factors))), key=size)
    while len(groups) > 2 and size(groups[0] + groups[1]) <= _MERGED_STATES:
        groups = sorted([groups[0] + groups[1], *groups[2:]], key=size)
    choices = []
    for last in range(len(groups)):
        others = groups[:last] + groups[last + 1 :]
        sizes, count = [size(group) for group in others], size(groups[last])
        if max(sizes, default=0) > _SCHUR_STATES:
            continue
        if len(groups[last]) == 1 and factors[groups[last][0]].is_birth_death and count > 1:
            choices.append(_costed([*others, groups[last]], "tridiagonal", sizes, count))
        if count <= _SCHUR_STATES and others:
            choices.append(_costed([*others, groups[last]], "triangular", sizes, count))
            choices.append(_costed([*others, groups[last]], "sylvester", sizes, count))
    for split in range(len(groups)):
        if split == 0 or size(groups[split - 1]) <= _SCHUR_STATES:
            last_group = [place for group in groups[split:] for place in group]
            dimension = sum(_dimension(factors[place]) for place in last_group)
            sizes = [size(group) for group in groups[:split]]
            choices.append(
                _costed([*groups[:split], last_group], "sparse", sizes, size(last_group), dimension)
            )
    # A pole is used for about four solves.
    return min(choices, key=lambda choice: choice.setup + 4 * choice.solve)


def _dimension(factor: Factor) -> float:
    """That of a lattice with as many states, and as many steps from end to end."""
    if factor.is_birth_death:
        return 1.0 if factor.size > 1 else 0.0
    from scipy.sparse.csgraph import dijkstra

    cells = factor.generator.tocoo()
    links = sparse.csr_array((np.ones(cells.nnz), sparse_cells(cells.row, cells.col)), shape=cells.shape)
    far = int(dijkstra(links, directed=False, indices=[0], unweighted=True, min_only=True).argmax())
    steps = dijkstra(links, directed=False, indices=[far], unweighted=True, min_only=True)
    widest = np.bincount(steps[np.isfinite(steps)].astype(int)).max()
    return float(1 / max(1 - math.log(widest) / math.log(factor.size), 0.1))


def _costed(
    groups: list[list[int]], ending: Ending, sizes: list[int], last: int, dimension: float = 1
) -> Grouping:
    rows = math.prod(sizes)
    dense = [*sizes, last] if ending in ("triangular", "sylvester") else sizes
    setup = sum(_SCHUR * size**3 + 20 * _CALL for size in dense)
    held = sum(32.0 * size**2 for size in dense)
    solve = rows * last * (2.5 * _PRODUCT * sum(dense) + _ENTRY) + rows * _CALL * (ending != "sylvester")
    if ending == "sylvester":
        solve += rows * last * _UNBLOCKED * (sizes[-1] + last) + rows / sizes[-1] * 3 * _CALL
    elif ending == "triangular":
        solve += rows * (last**2 * _UNBLOCKED / 2 + _CALL)
    elif ending == "sparse":
        # Nested dissection: the widest separator is a dense block.
        separator = last ** (1 - 1 / max(dimension, 1))
        entries = 20 * last + 50 * separator**2
        setup += rows * (50 * _CALL + 1e-7 * entries + 1e-8 * separator**3)
        solve += rows * 5e-9 * entries
        held += rows * 24 * entries
    return Grouping(groups, ending, setup, solve, held)


class KroneckerSum:
    """Q and R of one regime, acting on row vectors over the joint states. Vectors are divided by √π."""

    def __init__(self, factors: Sequence[Factor], regime: int, how: Grouping) -> None:
        self.ending = how.ending
        self._sizes = [factor.size for factor in factors]
        self._order = [place for group in how.groups for place in group]
        # Transposed, so that the equations are in columns.
        self.generators = [
            kronecker_sum([factors[place].balanced.T for place in group]) for group in how.groups
        ]
        self.drifts = [
            kronecker_sum([sparse.diags_array(factors[place].drifts[regime]) for place in group]).diagonal()
            for group in how.groups
        ]
        self.shape = tuple(len(drift) for drift in self.drifts)

    def grouped(self, vector: Array) -> Array:
        return np.ascontiguousarray(vector.reshape(self._sizes).transpose(self._order)).reshape(self.shape)

    def ungrouped(self, tensor: Array) -> Array:
        by_factor = tensor.reshape([self._sizes[place] for place in self._order])
        return by_factor.transpose(np.argsort(self._order)).ravel()

    def times_generator(self, vector: Array) -> Array:
        tensor = self.grouped(vector)
        total = np.zeros_like(tensor)
        for axis, generator in enumerate(self.generators):
            first = np.moveaxis(tensor, axis, 0)
            total += np.moveaxis((generator @ first.reshape(len(first), -1)).reshape(first.shape), 0, axis)
        return self.ungrouped(total)


class Resolvent:
    """(Q - z R)⁻¹ at one z, on tensors in the grouped order."""

    def __init__(self, matrix: KroneckerSum, z: complex) -> None:
        pairs = list(zip(matrix.generators, matrix.drifts, strict=True))
        is_dense = matrix.ending in ("triangular", "sylvester")
        forms = [
            schur(generator.toarray() - np.diag(z * drift), "complex", check_finite=False)
            for generator, drift in (pairs if is_dense else pairs[:-1])
        ]
        self._triangles: list[Array] = [np.ascontiguousarray(form) for form, _ in forms]
        self._bases: list[Array] = [basis for _, basis in forms]
        self._last: Callable[[complex, Array], Array]
        if matrix.ending == "sylvester":
            self._last = _sylvester(self._triangles.pop(-2), self._triangles.pop())
        elif matrix.ending == "triangular":
            self._last = _triangular(self._triangles.pop())
        elif matrix.ending == "tridiagonal":
            self._last = _tridiagonal(pairs[-1][0], z * pairs[-1][1])
        else:
            self._last = _sparse(pairs[-1][0], z * pairs[-1][1])

    def __call__(self, tensor: Array) -> Array:
        work = tensor
        for axis, basis in enumerate(self._bases):
            work = _along(basis.conj().T, work, axis)
        work = work.astype(complex, copy=work is tensor)
        self._substitute(0, 0.0, work)
        for axis, basis in enumerate(self._bases):
            work = _along(basis, work, axis)
        return work

    def _substitute(self, axis: int, shift: complex, work: Array) -> None:
        """In place, over this axis and those after it."""
        if axis == len(self._triangles):
            work[...] = self._last(shift, work)
        else:
            self._rows(axis, shift, work, 0, len(work))

    def _rows(self, axis: int, shift: complex, work: Array, low: int, high: int) -> None:
        triangle, flat = self._triangles[axis], work.reshape(len(work), -1)
        if high - low > _ROWS_AT_ONCE and axis < len(self._triangles) - 1:
            middle = (low + high) // 2
            self._rows(axis, shift, work, middle, high)
            flat[low:middle] -= triangle[low:middle, middle:high] @ flat[middle:high]
            self._rows(axis, shift, work, low, middle)
            return
        shifts = (triangle.diagonal() + shift).tolist()
        for row in range(high - 1, low - 1, -1):
            flat[row] -= triangle[row, row + 1 : high] @ flat[row + 1 : high]
            self._substitute(axis + 1, shifts[row], work[row])


def _along(matrix: Array, tensor: Array, axis: int) -> Array:
    """The matrix applied to one axis."""
    size = tensor.shape[axis]
    if axis == tensor.ndim - 1:
        return np.asarray(tensor.reshape(-1, size) @ matrix.T).reshape(tensor.shape)
    if axis == 0 and np.isrealobj(tensor):
        # A real tensor times the interleaved parts of the matrix takes half the work.
        parts = tensor.reshape(size, -1).T @ np.ascontiguousarray(matrix.T).view(float)
        return np.ascontiguousarray(parts.view(complex).T).reshape(tensor.shape)
    return np.asarray(matrix @ tensor.reshape(math.prod(tensor.shape[:axis]), size, -1)).reshape(tensor.shape)


def _tridiagonal(generator: Sparse, pull: Array) -> Callable[[complex, Array], Array]:
    below, above = (generator.diagonal(offset).astype(complex) for offset in (-1, 1))
    diagonal = generator.diagonal() - pull

    def solve(shift: complex, right: Array) -> Array:
        *_, solution, failed = zgtsv(below, diagonal + shift, above, right, 0, 1, 0, 1)
        if failed:
            raise SolveError("a resolvent is singular in doubles")
        return solution  # type: ignore[no-any-return]

    return solve


def _triangular(triangle: Array) -> Callable[[complex, Array], Array]:
    shifted, diagonal = np.asfortranarray(triangle), triangle.diagonal().copy()

    def solve(shift: complex, right: Array) -> Array:
        np.fill_diagonal(shifted, diagonal + shift)
        return np.asarray(ztrtrs(shifted, right)[0])

    return solve


def _sylvester(first: Array, second: Array) -> Callable[[complex, Array], Array]:
    shifted, diagonal = np.asfortranarray(first), first.diagonal().copy()
    conjugate = np.asfortranarray(second.conj())

    def solve(shift: complex, right: Array) -> Array:
        np.fill_diagonal(shifted, diagonal + shift)
        solution, scale, _ = ztrsyl(shifted, conjugate, right, tranb="C")
        return np.asarray(solution / scale)

    return solve


def _sparse(generator: Sparse, pull: Array) -> Callable[[complex, Array], Array]:
    solvers: dict[complex, Any] = {}

    def solve(shift: complex, right: Array) -> Array:
        if shift not in solvers:
            solvers[shift] = factorised(generator + sparse.diags_array(shift - pull))
        return np.asarray(solvers[shift].solve(right))

    return solve
