"""The solver of the differential equations in the level. It changes to an implicit method where they are stiff.

L. Petzold, "Automatic selection of methods for solving stiff and nonstiff systems of ordinary differential
equations", SIAM Journal on Scientific and Statistical Computing 4 (1983), 136-148.
"""

from __future__ import annotations

import math
import warnings
from bisect import bisect_left
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mfqlang.solve.blocks import Array, SolveError
from mfqlang.solve.layered.collocation import STAGES, Collocation

# Past either of these, a solve is given up: its steps, and the numbers that it keeps of them.
_MOST_STEPS, _MOST_KEPT = 60_000, 150_000_000
# LSODA can hold on to an outdated bound on its step. After this many equal steps it is started afresh.
_MOST_EQUAL_STEPS = 150
# LSODA's implicit method has a low order. After this many Jacobians, an equation with no more than this many
# unknowns goes on by collocation.
_MOST_JACOBIANS, _MOST_COLLOCATED = 3, 500
# The numbers kept for each unknown in each step.
KEPT_PER_STEP = 10
# A Jacobian with more entries than this is not worth having, so the method stays explicit.
_MOST_JACOBIAN_ENTRIES = 20_000_000


class Tolerance(NamedTuple):
    relative: float
    absolute: float


class Path:
    """The solution of y' = slope(x, y) from x = 0 to `length`, or to the first step at which `stops(y)`.

    The first axis of y is the color. The slope of a color reads only those within `reach` below and above it.
    `mesh` has the ends of the steps, and `end` the last value.
    """

    def __init__(
        self,
        slope: Callable[[float, Array], Array],
        start: Array,
        length: float,
        reach: tuple[int, int],
        tolerance: Tolerance,
        stops: Callable[[Array], bool] | None = None,
    ) -> None:
        from scipy.integrate import DOP853, LSODA

        self._shape, self._dtype = start.shape, start.dtype
        first = np.ascontiguousarray(start).ravel().view(float)
        size = len(first)
        below, above = (min((colors + 1) * (size // len(start)), size) - 1 for colors in reach)
        options: dict[str, Any] = {"rtol": tolerance.relative, "atol": tolerance.absolute}
        is_explicit = size * min(size, 2 * below + above) > _MOST_JACOBIAN_ENTRIES
        if below + above + 1 < size and not is_explicit:
            options |= {"lband": below, "uband": above}

        def flat(x: float, y: Array) -> Array:
            return np.ascontiguousarray(slope(x, self._shaped(y)), self._dtype).ravel().view(float)

        def begun(x: float, y: Array) -> Any:
            # The solver's own first step overflows with a tiny absolute tolerance.
            step = tolerance.relative**0.5 / (float(np.abs(flat(x, y)).max()) + 1 / (length - x))
            return (DOP853 if is_explicit else LSODA)(flat, x, y, length, first_step=step, **options)

        solver, equal_steps, last_step = begun(0.0, first), 0, 0.0
        self.mesh = [0.0]
        self._steps: list[Callable[[float], Array]] = []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a failure shows in the status
            while solver.status == "running":
                solver.step()
                is_long = len(self.mesh) > min(_MOST_STEPS, _MOST_KEPT / (KEPT_PER_STEP * size))
                if solver.status == "failed" or is_long or not np.isfinite(solver.y).all():
                    raise SolveError("the equations of its colors need too many steps in the level")
                if isinstance(solver, Collocation):  # one of its steps spans as much as several of LSODA's
                    self.mesh += np.linspace(self.mesh[-1], solver.t, STAGES + 1)[1:].tolist()
                else:
                    self.mesh.append(solver.t)
                self._steps += [solver.dense_output()] * (len(self.mesh) - 1 - len(self._steps))
                if stops and stops(self._shaped(solver.y)):
                    break
                equal_steps = (
                    equal_steps + 1 if math.isclose(solver.step_size, last_step, rel_tol=0.01) else 0
                )
                last_step = solver.step_size
                if solver.status != "running" or isinstance(solver, Collocation):
                    continue
                if size <= _MOST_COLLOCATED and getattr(solver, "njev", 0) > _MOST_JACOBIANS:
                    solver = Collocation(
                        flat, solver.t, solver.y, length, last_step, (below, above), tolerance
                    )
                elif equal_steps > _MOST_EQUAL_STEPS:
                    solver, equal_steps = begun(solver.t, solver.y), 0
        self.end = self._shaped(solver.y.copy())

    def _shaped(self, y: Array) -> Array:
        return np.ascontiguousarray(y).view(self._dtype).reshape(self._shape)

    def __call__(self, x: float) -> Array:
        step = min(max(bisect_left(self.mesh, x) - 1, 0), len(self._steps) - 1)
        return self._shaped(self._steps[step](x))
