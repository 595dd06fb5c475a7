"""The best point over several continuous axes, by sequential quadratic programming (SLSQP) from one start.

Gradients are differences, and one solve at each point gives the objective and all the constraints.
"""

from __future__ import annotations

import math
import warnings
from typing import Any, cast

import numpy as np

from mfqlang.ir.scalars import Array
from mfqlang.study.design.problem import Problem, Trial, best_of

_LEAST_STEP, _LONGEST_STEP = 1e-7, 1e-2
# SLSQP ends when a step gains this part of the objective's first slope: on a first look, and for the answer.
ROUGH, FINE = 1e-5, 1e-13
_MOST_ITERATIONS = 60
_BOX, _MOST_BOXES = 0.1, 10
# What an unstable point counts as, and the most that a margin can, on the scale of their first slopes.
_WALL = 1e3
# The first step of SLSQP is about this part of each range.
_FIRST_STEP = 0.3
# An objective is put on a log scale if it grows by e to this power over the ranges.
_STEEP = 5.0
# SLSQP aims this far inside the constraints, and a point that is still outside is pushed in by these factors.
_CLEARANCE, _PUSHES = 1e-12, (1.01, 2, 10, 100)
_SIMPLEX_WIDTH, _SIMPLEX_TOLERANCE, _SIMPLEX_RESTARTS = 0.02, 1e-9, 3


class Surface:
    """The objective and the margins as functions of the continuous positions, with the others as in `start`."""

    def __init__(self, problem: Problem, start: Trial) -> None:
        self._problem, self._start, self._seen = problem, start, [start]
        self.origin = np.array(start.position)[problem.continuous]

    def at(self, x: Array) -> Trial:
        position = np.array(self._start.position)
        position[self._problem.continuous] = x
        self._seen.append(self._problem.at(position.tolist()))
        return self._seen[-1]

    def figures(self, x: Array) -> Array:
        """The objective and then the margins. The first is infinite where the point tells nothing."""
        trial = self.at(x)
        checks = trial.checks
        is_barred = trial.is_unstable or any(math.isnan(check.margin) and not check.holds for check in checks)
        return np.array([math.inf if is_barred else trial.value, *(check.margin for check in checks)])

    def slopes(self, x: Array) -> Array:
        """A row for each figure, with 0 where it has no slope."""
        here, columns = self.figures(x), []
        step = min(max(0.1 * math.sqrt(self.at(x).roughness), _LEAST_STEP), _LONGEST_STEP)
        for unit in np.eye(len(x)):
            forward = step if x @ unit + step <= 1 else -step
            if not math.isfinite(self.figures(x + forward * unit)[0]):
                forward = -forward
            columns.append((self.figures(x + forward * unit) - here) / forward)
        return np.asarray(np.nan_to_num(np.array(columns).T, posinf=0, neginf=0))

    def descend(self, tolerance: float) -> Trial:
        """An objective that plunges beyond a constraint can lure SLSQP away. It then goes on within a small box."""
        best, is_done = self._within(1.0, tolerance)
        for _ in range(_MOST_BOXES):
            if is_done:
                break
            before, (best, is_done) = best, Surface(self._problem, best)._within(_BOX, tolerance)
            is_done |= not best.beats(before)
        return best

    def _within(self, radius: float, tolerance: float) -> tuple[Trial, bool]:
        """The best point that SLSQP meets, and whether it ended well and inside the box."""
        from scipy.optimize import minimize

        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            first = self.figures(self.origin)[0]
            if not math.isfinite(first):
                return self._start, True
            scales = np.linalg.norm(self.slopes(self.origin), axis=1)
            is_log = not self._problem.has_plain_objective and scales[0] > _STEEP * first > 0
            scales[0] = max(scales[0], ROUGH * abs(first)) / _FIRST_STEP / (first if is_log else 1)
            scales[scales == 0] = 1

            def scaled(x: Array) -> Array:
                figures = self.figures(x)
                figures[0] = np.log(max(figures[0] / first, 0)) if is_log else figures[0] - first
                return np.asarray(np.nan_to_num(figures / scales, nan=_WALL, posinf=_WALL, neginf=-_WALL))

            def gradients(x: Array) -> Array:
                slopes = self.slopes(x) / scales[:, None]
                slopes[0] /= (self.figures(x)[0] or 1) if is_log else 1
                # SLSQP reads a row as if its entries were next to each other in memory.
                return np.ascontiguousarray(slopes)

            constraints: list[Any] = [
                {
                    "type": "eq" if constraint.relation == "==" else "ineq",
                    "fun": lambda x, k=k: scaled(x)[k] - _CLEARANCE,
                    "jac": lambda x, k=k: gradients(x)[k],
                }
                for k, constraint in enumerate(self._problem.constraints, 1)
                # An equation that no continuous axis moves would make SLSQP's system singular.
                if constraint.relation != "==" or gradients(self.origin)[k].any()
            ]
            least_gain = max(tolerance, self._start.roughness / 100)
            options: Any = {"ftol": least_gain, "maxiter": _MOST_ITERATIONS}
            result = cast(Any, minimize)(
                lambda x: scaled(x)[0],
                self.origin,
                jac=lambda x: gradients(x)[0],
                method="SLSQP",
                bounds=[(max(x - radius, 0), min(x + radius, 1)) for x in self.origin],
                constraints=constraints,
                options=options,
            )
            end = result.x
            # SLSQP leaves an axis a few roundings from the end that it means.
            self._push_inside(np.where(np.abs(end - np.round(end)) < _CLEARANCE, np.round(end), end))
        is_inside = radius == 1 or np.abs(end - self.origin).max() < radius * (1 - ROUGH)
        return best_of(self._seen), bool(result.success and is_inside)

    def _push_inside(self, x: Array) -> None:
        """By a Newton step on the constraints that fail, or nearly do."""
        if not np.isfinite(x).all() or self.at(x).is_allowed or not math.isfinite(self.figures(x)[0]):
            return
        margins, slopes = self.figures(x)[1:], self.slopes(x)[1:] * ((x > 0) & (x < 1))
        is_near = np.abs(margins) < _LONGEST_STEP * np.linalg.norm(slopes, axis=1)
        if is_near.any():
            step = np.linalg.lstsq(slopes[is_near], np.maximum(-margins[is_near], 0), rcond=None)[0]
            any(self.at(x + push * step).is_allowed for push in _PUSHES)

    def crawl(self) -> Trial:
        """Nelder and Mead's method, which needs no slopes, for corners and for edges without a margin."""
        from scipy.optimize import minimize

        def height(x: Array) -> float:
            return self.at(x).value if self.at(x).is_allowed else math.inf

        best, size = self._start, len(self.origin)
        tolerance = max(_SIMPLEX_TOLERANCE, math.sqrt(best.roughness) / 10)
        for _ in range(_SIMPLEX_RESTARTS):
            x = np.array(best.position)[self._problem.continuous]
            simplex = x + _SIMPLEX_WIDTH * np.eye(size + 1, size, -1) * np.where(x < 0.5, 1, -1)
            options: Any = {"initial_simplex": simplex, "xatol": tolerance, "fatol": math.inf}
            with np.errstate(all="ignore"):
                minimize(height, x, method="Nelder-Mead", bounds=[(0, 1)] * size, options=options)
            before, best = best, best_of(self._seen)
            if best.ties(before):
                break
        return best
