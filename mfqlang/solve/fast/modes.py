"""One regime with many phases that move one way, and few that move the other way.

Call them forward and backward, and let the censored generator be [[A, B], [C, D]] in that order. At the distance x
from the regime's near end, and y from its far end, the flux is

    a exp(K x) [I, Ψ] + b exp(K' y) [Ψ', I],        K = A + Ψ C,    K' = D + Ψ' B.

Ψ and Ψ' are narrow, so K is a sparse matrix plus one of low rank. See A. da Silva Soares and G. Latouche,
"Matrix-analytic methods for fluid queues with finite buffers", Performance Evaluation 63 (2006), 295-314.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, kron

from mfqlang.solve.blocks import Array, Dynamics, Edges, SolveError
from mfqlang.solve.fast.walk import Growth, factorized
from mfqlang.solve.markov.gth import leaky_inverse

# Newton's method ends when no entry moves by more than this share, and keeps its factors below the second share.
_SETTLED, _NEARLY_SETTLED = 1e-15, 1e-5
_MOST_NEWTON_STEPS = 40
# Entries below this are too near underflow to settle.
_TINY = 1e-280


def sparse_matrix(edges: Edges, size: int) -> Any:
    return csr_array((edges.weight, (edges.origin, edges.target)), shape=(size, size))


def off_diagonal(matrix: Any) -> Any:
    return csr_array(matrix - diags_array(matrix.diagonal()))


class Modes:
    """`forward` and `backward` are the phases of the ports. Fluxes are rows over them, in that order."""

    def __init__(self, dynamics: Dynamics, inside: Array, direction: int) -> None:
        drift, self._size = direction * dynamics.drift, len(inside)
        self.forward, self.backward, self._resting = (
            np.flatnonzero(inside & kind) for kind in (drift > 0, drift < 0, drift == 0)
        )
        self._ports = ports = np.concatenate([self.forward, self.backward])
        self._speed = np.abs(drift[ports])
        rates = sparse_matrix(dynamics.rates, self._size)
        moves, self._time_resting = rates[ports][:, ports], np.zeros((len(ports), 0))
        if len(self._resting):
            waking = rates[self._resting][:, ports]
            waiting = leaky_inverse(rates[self._resting][:, self._resting].toarray(), waking.sum(axis=1))
            self._time_resting = rates[ports][:, self._resting] @ waiting
            moves = moves + csr_array(self._time_resting) @ waking
        # In the widest floats, the rows sum to 0 so nearly that thousands of phases in a row lose no mass.
        moves = off_diagonal(diags_array(1 / self._speed) @ moves).astype(np.longdouble)
        generator = csr_array(moves - diags_array(moves @ np.ones(len(ports), np.longdouble)))
        many, few = slice(len(self.forward)), slice(len(self.forward), None)
        self._a = generator[many, many]
        self._b, self._c, self._d = (generator[at].toarray() for at in ((many, few), (few, many), (few, few)))

    @cached_property
    def psi(self) -> Array:
        return _riccati(self._a, self._b, self._c, self._d)

    @cached_property
    def psi_back(self) -> Array:
        """Its equation is the transpose of one of the same form."""
        return _riccati(self._a.T, self._c.T, self._b.T, self._d.T).T

    @cached_property
    def growth(self) -> Growth:
        return Growth(self._a.astype(float), self.psi, self._c.astype(float))

    @cached_property
    def growth_back(self) -> Growth:
        returning = (self.psi_back @ self._b).astype(float)
        return Growth(csr_array(self._d.astype(float)), returning, np.eye(len(returning)))

    def occupancy(self, rows: Array, is_forward: bool) -> Array:
        """Rows of one of the two terms, before their last factor, as density in each phase."""
        parts = [rows, rows @ self.psi] if is_forward else [rows @ self.psi_back, rows]
        density = np.concatenate(parts, axis=-1) / self._speed
        spread = np.zeros((*rows.shape[:-1], self._size))
        spread[..., self._ports], spread[..., self._resting] = density, density @ self._time_resting
        return spread


def _riccati(a: Any, b: Array, c: Array, d: Array) -> Array:
    """The least solution of A X + X D + X C X + B = 0, by Newton's method from 0 (Guo and Laub, 2000).

    A step solves A Δ + Δ (D + C X) + X (C Δ) = -residual. The first two terms are a sparse system, and the third
    has low rank. The residual is taken in the widest floats, so the last step shows the error that is left.
    """
    (size, few), change = b.shape, np.inf
    solution, same = np.zeros(b.shape, np.longdouble), np.eye(few)
    along, gather = kron(a.astype(float), same), csr_array(kron(csr_array(c.astype(float)), same))
    for _ in range(_MOST_NEWTON_STEPS):
        folded = d + c @ solution
        if change > _NEARLY_SETTLED:
            factors = factorized(-along - kron(eye_array(size), folded.T.astype(float)))
            spread = factors.solve(np.kron(solution.astype(float), same))
            passes = np.linalg.inv(np.eye(few**2) - gather @ spread)
        step = factors.solve((a @ solution + solution @ folded + b).astype(float).ravel())
        step = (step + spread @ (passes @ (gather @ step))).reshape(b.shape)
        solution = np.maximum(solution + step, 0)
        change = float((np.abs(step) / (solution + _TINY)).max())
        if change < _SETTLED:
            return np.asarray(solution, float)
    raise SolveError("Newton's method does not settle")
