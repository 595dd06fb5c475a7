"""An implicit method of high order, for equations with many stiff rates: collocation at the nodes of Radau IIA.

A step finds the polynomial through y whose slope is right at each node, by Newton's method with one Jacobian. In the
eigenvectors of the method's matrix, those equations fall apart into one for each node.

E. Hairer and G. Wanner, "Solving Ordinary Differential Equations II", Springer (1996), section IV.8.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.polynomial import chebyshev, legendre

from mfqlang.solve.blocks import Array

# It is even, so that the eigenvalues come in conjugate pairs, and half of them are enough.
STAGES = 10
_ROOTS = np.sort(legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real)
_NODES = (_ROOTS + 1) / 2
# From the changes of y at the nodes: the polynomial's Chebyshev coefficients, and its slopes at the nodes.
_FIT = np.linalg.inv(chebyshev.chebvander(np.append(-1, _ROOTS), STAGES))[:, 1:]
_SLOPES = 2 * chebyshev.chebvander(_ROOTS, STAGES - 1) @ chebyshev.chebder(_FIT)
_VALUES, _VECTORS = np.linalg.eig(_SLOPES)
_UPPER = _VALUES.imag > 0
_INTO, _BACK = np.linalg.inv(_VECTORS)[_UPPER], 2 * _VECTORS[:, _UPPER]
_MOST_ITERATIONS, _MOST_TRIES = 10, 40
# The Jacobian is kept until a step needs more iterations than this.
_SLOW_ITERATIONS = 4
# Below this relative tolerance, rounding keeps Newton's method from ending.
_LEAST_RELATIVE = 1e-12
# Newton's method ends at a correction of this share of the tolerance.
_CONVERGED = 0.3
# The polynomial's last coefficient may be this many tolerances, since its error is much smaller than that.
_LAST_COEFFICIENT = 10
# The step of a difference quotient, for values of about 1.
_NUDGE = 1e-7
# A step changes by a factor between these.
_LEAST_FACTOR, _MOST_FACTOR = 0.2, 3.0


class Collocation:
    """It has the interface of SciPy's solvers. The Jacobian has `band` diagonals below and above the main one."""

    def __init__(
        self,
        slope: Callable[[float, Array], Array],
        x: float,
        y: Array,
        end: float,
        first_step: float,
        band: tuple[int, int],
        tolerance: tuple[float, float],
    ) -> None:
        self.t, self.y, self.status, self.step_size = x, y, "running", first_step
        self._slope, self._end, self._band, self._tolerance = slope, end, band, tolerance
        self._next = first_step
        self._kept: Array | None = None
        self._polynomial: Callable[[float], Array] = lambda _: y

    def _jacobian(self) -> Array:
        """Columns that share no row are nudged together."""
        size, (below, above) = len(self.y), self._band
        places, width = np.arange(size), min(below + above + 1, size)
        base = self._slope(self.t, self.y)
        changes = [self._slope(self.t, self.y + _NUDGE * (places % width == k)) - base for k in range(width)]
        whole = np.array(changes).T[:, places % width] / _NUDGE
        return np.asarray(np.triu(np.tril(whole, above), -below))

    def _solved(self, step: float, jacobian: Array) -> tuple[Array, Array] | None:
        """The changes of y at the nodes, and each entry's tolerance."""
        from scipy.linalg import lu_factor, lu_solve

        identity, (relative, absolute) = np.eye(len(self.y)), self._tolerance
        factors = [
            lu_factor(value * identity - step * jacobian, check_finite=False) for value in _VALUES[_UPPER]
        ]
        changes, levels = np.zeros((STAGES, len(self.y))), (self.t + step * _NODES).tolist()
        for iteration in range(_MOST_ITERATIONS):
            if iteration == _SLOW_ITERATIONS:
                self._kept = None
            slopes = np.array([self._slope(x, y) for x, y in zip(levels, self.y + changes, strict=True)])
            misses = _INTO @ (step * slopes - _SLOPES @ changes)
            parts = [lu_solve(lu, miss, check_finite=False) for lu, miss in zip(factors, misses, strict=True)]
            correction = (_BACK @ np.array(parts)).real
            changes += correction
            if not np.isfinite(changes).all():
                break
            allowed = absolute + max(relative, _LEAST_RELATIVE) * (
                np.abs(self.y) + np.abs(changes).max(axis=0)
            )
            if (np.abs(correction) <= _CONVERGED * allowed).all():
                return changes, allowed
        return None

    def step(self) -> None:
        jacobian = self._kept = self._jacobian() if self._kept is None else self._kept
        for _ in range(_MOST_TRIES):
            step = min(self._next, self._end - self.t)
            if (solved := self._solved(step, jacobian)) is None:
                self._next = step / 2
                continue
            changes, allowed = solved
            coefficients = _FIT @ changes
            error = float((np.abs(coefficients[-1]) / allowed).max()) / _LAST_COEFFICIENT
            factor = (2 * error) ** (-1 / STAGES) if error else _MOST_FACTOR
            self._next = step * min(max(factor, _LEAST_FACTOR), _MOST_FACTOR)
            if error <= 1:
                coefficients[0] += self.y
                self._polynomial = partial(_evaluated, coefficients, self.t, step)
                is_last = step >= self._end - self.t
                self.t, self.y, self.step_size = (
                    self._end if is_last else self.t + step,
                    self.y + changes[-1],
                    step,
                )
                self.status = "finished" if self.t >= self._end else "running"
                return
        self.status = "failed"

    def dense_output(self) -> Callable[[float], Array]:
        return self._polynomial


def _evaluated(coefficients: Array, start: float, step: float, x: float) -> Array:
    angle = math.acos(min(max(2 * (x - start) / step - 1, -1.0), 1.0))
    return np.asarray(np.cos(angle * np.arange(STAGES + 1)) @ coefficients)
