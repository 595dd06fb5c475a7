"""Solves V M - K V |R₋| - Kᵀ V R₊ = F for `clearing.py`, where M is a sparse M-matrix on the states.

K is triangular, and of rank one above its diagonal. So among the rising states, the rows of V follow from the first to
the last, each by one sparse solve. Among the other states they follow from the last to the first. The two sweeps are
joined by the flow into the rising states, which the method of generalised conjugate residuals finds: Eisenstat, Elman
and Schultz (1983). It keeps its directions, so that later solves need few new ones.
"""

from __future__ import annotations

from functools import cache, partial

import numpy as np
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve

from mfqlang.solve.blocks import Array, SolveError
from mfqlang.solve.sparse.exponentials import orthonormal
from mfqlang.solve.sparse.factor import Sparse, factorised

# The flow between the sweeps is settled when its residual is this share of it.
_SETTLED = 1e-11
# The most directions for one solve, and the number from which the next solve starts afresh.
_MOST_DIRECTIONS = 600
# A solve that needs more new directions than this gets the help of a coarse system, with at most so many unknowns.
_SLOW_DIRECTIONS, _COARSE_UNKNOWNS, _INVERSE_ITERATIONS = 60, 2400, 5


class _Sweep:
    """Over the states of one direction. `order` is 1 from the first row, and -1 from the last."""

    def __init__(self, matrix: Sparse, speed: Array, poles: Array, order: int) -> None:
        self._speed, self._initial = speed, np.sqrt(2 * poles)
        self._rows = range(len(poles) if len(speed) else 0)[::order]
        self._factors = {
            row: factorised(matrix + sparse.diags_array(poles[row] * speed)) for row in self._rows
        }

    def __call__(self, right: Array) -> Array:
        found, passed = np.empty(right.shape), np.zeros(len(self._speed))
        for row in self._rows:
            found[row] = self._factors[row].solve(right[row] - self._initial[row] * passed)
            passed += self._initial[row] * self._speed * found[row]
        return found


class _Coarse:
    """The same equation on the slowest modes of M, and on what the drift drives from them.

    Where the level turns very often, it diffuses, and a sweep gains little. This solve has that diffusion.
    """

    def __init__(self, matrix: Sparse, drift: Array, poles: Array) -> None:
        solve, count = factorised(matrix).solve, min(_COARSE_UNKNOWNS // (2 * len(poles)), len(drift))
        slow = np.random.default_rng(0).standard_normal((len(drift), count))
        for _ in range(_INVERSE_ITERATIONS):
            slow = np.linalg.qr(solve(slow))[0]
        self.modes = modes = np.linalg.qr(np.hstack([slow, solve(drift[:, None] * slow)]))[0]
        growth = orthonormal(poles)[1]
        rising, falling = (modes.T * np.maximum(sign * drift, 0) @ modes for sign in (1, -1))
        system = np.kron(np.eye(len(poles)), modes.T @ (matrix @ modes))
        self._factors = lu_factor(system - np.kron(growth, falling) - np.kron(growth.T, rising))

    def __call__(self, right: Array) -> Array:
        """Both sides are by pole and mode."""
        return np.asarray(lu_solve(self._factors, right.ravel(), check_finite=False).reshape(right.shape))


class Sweeps:
    """`matrix` is Mᵀ, and `poles` are minus the diagonal of K. V and F are flat, by pole and then by state."""

    def __init__(self, matrix: Sparse, drift: Array, poles: Array) -> None:
        self._up, self._down = up, down = np.flatnonzero(drift > 0), np.flatnonzero(drift <= 0)
        self._rise = _Sweep(matrix[up][:, up], drift[up], poles, 1)
        self._fall = _Sweep(matrix[down][:, down], -drift[down], poles, -1)
        self._turning, entering = -matrix[down][:, up], -matrix[up][:, down]
        # The rising states that can be entered from the others.
        self._edge = np.flatnonzero(np.diff(entering.indptr))
        self._entering, self._count = entering[self._edge], len(poles)
        self._directions, self._images = np.empty((2, 2 * _MOST_DIRECTIONS, len(poles) * len(self._edge)))
        self._known, self._is_slow = 0, False
        self._coarse = cache(partial(_Coarse, matrix, drift, poles))

    def __call__(self, right: Array) -> Array:
        right = right.reshape(self._count, -1)
        found, up, down = np.empty(right.shape), right[:, self._up], right[:, self._down]
        if len(self._edge):
            up += self._spread(self._settled(self._flow(up, down)))
        found[:, self._up], found[:, self._down] = self._swept(up, down)
        return found.ravel()

    def _swept(self, up: Array, down: Array | float) -> tuple[Array, Array]:
        rising = self._rise(up)
        return rising, self._fall(down + (self._turning @ rising.T).T)

    def _flow(self, up: Array, down: Array | float) -> Array:
        return np.asarray(self._entering @ self._swept(up, down)[1].T).ravel()

    def _spread(self, flow: Array) -> Array:
        right = np.zeros((self._count, len(self._up)))
        right[:, self._edge] = flow.reshape(-1, self._count).T
        return right

    def _later_flow(self, flow: Array) -> Array:
        """Roughly, all the flow that follows from this one."""
        coarse = self._coarse()
        found = coarse(flow.reshape(-1, self._count).T @ coarse.modes[self._up[self._edge]])
        return np.asarray(self._entering @ coarse.modes[self._down] @ found.T).ravel()

    def _settled(self, first: Array) -> Array:
        """The whole flow, from that of the paths which enter for the first time. The images stay orthonormal."""
        if self._known > _MOST_DIRECTIONS:
            self._known = 0
        shares = self._images[: self._known] @ first
        flow, left = shares @ self._directions[: self._known], first - shares @ self._images[: self._known]
        for turn in range(_MOST_DIRECTIONS):
            if np.linalg.norm(left) <= _SETTLED * np.linalg.norm(first):
                return np.asarray(flow)
            directions, images = self._directions[: self._known], self._images[: self._known]
            direction = left / np.linalg.norm(left)
            self._is_slow |= turn == _SLOW_DIRECTIONS
            if self._is_slow:
                direction += self._later_flow(direction)
            image = direction - self._flow(self._spread(direction), 0.0)
            for _ in range(2):
                shares = images @ image
                direction, image = direction - shares @ directions, image - shares @ images
            direction, image = direction / np.linalg.norm(image), image / np.linalg.norm(image)
            self._directions[self._known], self._images[self._known] = direction, image
            self._known += 1
            share = image @ left
            flow, left = flow + share * direction, left - share * image
        raise SolveError("the level turns too often for the sweeps to settle")
