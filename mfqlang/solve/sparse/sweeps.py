"""Solves V M - K V |R₋| - Kᵀ V R₊ = F for `clearing.py`, where M is a sparse M-matrix on the states.

K is triangular, and of rank one above its diagonal. So among the rising states, the rows of V follow from the first to
the last, each by one sparse solve. Among the other states they follow from the last to the first. The two sweeps are
joined by the flow into the rising states, which the method of generalised conjugate residuals finds: Eisenstat, Elman
and Schultz (1983). It keeps its directions, so that later solves need few new ones.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from mfqlang.solve.blocks import Array, SolveError
from mfqlang.solve.sparse.factor import Sparse, factorised

# The flow between the sweeps is settled when its residual is this share of it.
_SETTLED = 1e-11
# The most directions for one solve, and the number from which the next solve starts afresh.
_MOST_DIRECTIONS = 600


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
        self._known = 0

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

    def _settled(self, first: Array) -> Array:
        """The whole flow, from that of the paths which enter for the first time. The images stay orthonormal."""
        if self._known > _MOST_DIRECTIONS:
            self._known = 0
        shares = self._images[: self._known] @ first
        flow, left = shares @ self._directions[: self._known], first - shares @ self._images[: self._known]
        for _ in range(_MOST_DIRECTIONS):
            if np.linalg.norm(left) <= _SETTLED * np.linalg.norm(first):
                return np.asarray(flow)
            directions, images = self._directions[: self._known], self._images[: self._known]
            direction = left / np.linalg.norm(left)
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
