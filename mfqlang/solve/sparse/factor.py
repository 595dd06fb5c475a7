"""One independent part of a large environment, whose generator is the Kronecker sum of its factors'."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mfqlang.solve.blocks import Array, SolveError
from mfqlang.solve.markov.gth import stationary

Sparse = Any
# Up to this many states, a stationary law comes from dense elimination without subtraction.
_DENSE_STATES = 400
# Chances are kept from falling below this, so that their ratios stay finite.
_RAREST = 1e-290
# A stationary law must balance the flow through each state to this share, but for states too rare to matter.
_IMBALANCE, _MATTERS = 1e-10, 1e-200


@dataclass(frozen=True, eq=False)
class Factor:
    """`generator` is n by n, and `log_law` is log π. `drifts[k]` is this factor's share of the drift in regime k.

    A part of a factor keeps the diagonal of the whole, so that the paths which leave it vanish.
    """

    generator: Sparse
    log_law: Array
    drifts: Array

    @property
    def size(self) -> int:
        return len(self.log_law)

    @cached_property
    def law(self) -> Array:
        return np.asarray(np.exp(self.log_law))

    @cached_property
    def balanced(self) -> Sparse:
        """√π Q / √π, which is symmetric if the factor is reversible. Vectors divided by √π have one scale."""
        cells = self.generator.tocoo()
        scale = np.exp((self.log_law[cells.row] - self.log_law[cells.col]) / 2)
        return sparse.csr_array((cells.data * scale, (cells.row, cells.col)), shape=cells.shape)

    @cached_property
    def is_birth_death(self) -> bool:
        return _is_tridiagonal(self.generator)

    @cached_property
    def angle(self) -> float:
        """The half-angle of a sector about the negative axis that holds the numerical range of `balanced`.

        Every eigenvalue of Q R⁻¹ lies within that angle of the real axis, whatever the drifts R.
        """
        symmetric, skew = (self.balanced + self.balanced.T) / 2, (self.balanced - self.balanced.T) / 2
        rate = np.abs(self.generator.diagonal())
        if self.size == 1 or (abs(skew).sum(axis=1) <= 1e-9 * rate).all():
            return 0.0
        # The slope is the largest eigenvalue of the pencil (i skew, -symmetric), found by the power method.
        solve = factorised(sparse.diags_array(1e-9 * rate) - symmetric).solve
        vector, slope = np.random.default_rng(0).standard_normal(self.size), 0.0
        for _ in range(20):
            vector = solve(skew @ vector)
            slope = float(np.sqrt(abs(vector @ (symmetric @ vector))))
            vector /= slope
        return float(np.arctan(slope))

    def only(self, kept: Array) -> Factor:
        return Factor(self.generator[kept][:, kept], self.log_law[kept], self.drifts[:, kept])


def factorised(matrix: Sparse) -> Any:
    """Sparse LU with pivots on the diagonal. Every matrix here is an M-matrix, or is dominated by one."""
    columns = sparse.csc_array(matrix)
    columns.indices, columns.indptr = columns.indices.astype(np.int32), columns.indptr.astype(np.int32)
    try:
        return splu(columns, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        raise SolveError("a sparse system is singular in doubles") from None


def _is_tridiagonal(matrix: Sparse) -> bool:
    cells = matrix.tocoo()
    return bool((np.abs(cells.row - cells.col) <= 1).all())


def generator_of(origin: Array, target: Array, rate: Array, size: int) -> Sparse:
    moves = (origin != target) & (rate > 0)
    rates = sparse.csr_array((rate[moves], (origin[moves], target[moves])), shape=(size, size))
    return sparse.csr_array(rates - sparse.diags_array(rates.sum(axis=1)))


def log_stationary(generator: Sparse) -> Array:
    """log π for an irreducible generator, with each entry accurate by itself."""
    size = generator.shape[0]
    if _is_tridiagonal(generator):
        logs = np.append(0.0, np.cumsum(np.log(generator.diagonal(1) / generator.diagonal(-1))))
    else:
        law = stationary(generator.toarray()) if size <= _DENSE_STATES else _sparse_stationary(generator)
        logs = np.log(np.maximum(law / law.max(), _RAREST))
    logs -= logs.max()
    return np.asarray(logs - np.log(np.exp(logs).sum()))


def _sparse_stationary(generator: Sparse) -> Array:
    """The time in each state between two visits to a likely one. From an unlikely one, the pivots would cancel."""
    size, rate = generator.shape[0], -generator.diagonal()
    nearly = factorised(sparse.diags_array(1e-9 * rate) - generator.T).solve(np.ones(size))
    anchor = int(np.argmax(nearly * rate))
    others = np.delete(np.arange(size), anchor)
    law = np.ones(size)
    law[others] = factorised(-generator[others][:, others].T).solve(generator[[anchor]].toarray()[0, others])
    is_balanced = np.abs(law @ generator) <= _IMBALANCE * (law + _MATTERS) * rate
    if not (is_balanced.all() and law.min() >= 0):
        raise SolveError("the environment mixes too slowly for its stationary law to be found by sparse LU")
    return law


def outer(operation: np.ufunc, vectors: Sequence[Array]) -> Array:
    """A value for each joint state, with the first factor slowest, from a value for each state of each factor."""
    return np.asarray(reduce(operation.outer, vectors).ravel())


def kronecker_sum(matrices: Sequence[Sparse]) -> Sparse:
    return reduce(lambda slow, fast: sparse.csr_array(sparse.kronsum(fast, slow)), matrices)
