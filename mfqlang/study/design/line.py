"""The best point along one continuous axis, near a point that is better than its two neighbours."""

from __future__ import annotations

import math
from contextlib import suppress

from mfqlang.study.design.problem import Problem, Trial, best_of
from mfqlang.study.search import narrow_to_edge

# Steps that show which way is downhill. The second serves only at an end, and only for exact values.
_NUDGE, _FINE_NUDGE = 1e-4, 1e-7
_GOLDEN = (3 - math.sqrt(5)) / 2
# An allowed stretch that is narrower than this part of the range can be missed.
_NARROWEST_WINDOW = 1e-7
_TOLERANCE = 1e-10
# With errors, an optimum is placed to this part of what they leave open, and an edge to this part of their blur.
_FINER_THAN_ERRORS = 0.01


class _NearEnough(Exception):
    """The objective rises again before the edge, or errors hide any further step toward it."""


class Line:
    """The points that differ from `through` only on one axis."""

    def __init__(self, problem: Problem, through: Trial, axis: int) -> None:
        self._problem, self._through, self._axis = problem, through, axis

    def at(self, x: float) -> Trial:
        return self._problem.at(self._through.moved(self._axis, x))

    def _x(self, trial: Trial) -> float:
        return trial.position[self._axis]

    def best(self, width: float) -> Trial:
        """Within this width of `through`."""
        x = self._x(self._through)
        low, best, high = self._allowed(max(x - width, 0), self._through, min(x + width, 1))
        if not best.is_allowed:
            return best
        x = self._x(best)
        for end in (low, high):
            if self._falls_toward(best, end):
                far = self.at(end) if self.at(end).is_allowed else self._edge(best, end)
                if far.beats(best) and not self._falls_toward(far, x):
                    return far
                return best_of([best, far, self._lowest(x, self._x(far))])
        if x in (0, 1) and not best.ties(self.at(abs(x - _NUDGE))):
            return best
        return best_of([best, self._lowest(low, high)])

    def _falls_toward(self, trial: Trial, end: float) -> bool:
        x = self._x(trial)
        is_fine = x in (0, 1) and not trial.roughness
        for nudge in (_NUDGE, _FINE_NUDGE) if is_fine else (_NUDGE,):
            nudged = self.at(x + max(min(end - x, nudge), -nudge))
            if nudged.value < trial.value and not nudged.ties(trial):
                return True
        return False

    def _allowed(self, low: float, best: Trial, high: float) -> tuple[float, Trial, float]:
        """Golden sections toward where the constraints fail least, until they hold."""
        while not best.is_allowed and any(0 < part < math.inf for part in best.shortfall):
            x = self._x(best)
            if high - low < _NARROWEST_WINDOW or (x in (0, 1) and not self.at(abs(x - _NUDGE)).beats(best)):
                break
            other = x + _GOLDEN * max(low - x, high - x, key=abs)
            if self.at(other).beats(best):
                best, other = self.at(other), x
            low, high = (other, high) if other < self._x(best) else (low, other)
        return low, best, high

    def _edge(self, good: Trial, bad: float) -> Trial:
        """The last allowed point on the way."""
        last = good

        def test(x: float) -> tuple[bool, float]:
            nonlocal last
            trial = self.at(x)
            is_further = (x - self._x(last)) * (bad - x) > 0
            checks = trial.checks[: self._problem.plain_count] if trial.plain_shortfall else trial.checks
            tightest = min(checks, key=lambda check: (check.holds, check.margin), default=None)
            if trial.is_allowed:
                has_turned, last = is_further and trial.value > last.value and not trial.ties(last), trial
                if has_turned:
                    raise _NearEnough
                if tightest and tightest.is_doubtful and tightest.margin < _FINER_THAN_ERRORS * tightest.blur:
                    raise _NearEnough
            return trial.is_allowed, tightest.margin if tightest and not trial.is_unstable else math.nan

        with suppress(_NearEnough):
            narrow_to_edge(test, bad, self._x(good), is_whole=False, scale=1.0)
        return last

    def _lowest(self, one: float, other: float) -> Trial:
        """By Brent's method."""
        from scipy.optimize import minimize_scalar

        low, high = sorted([one, other])
        ends = [trial for trial in (self.at(low), self.at(high), self._through) if trial.is_allowed]
        values = [abs(trial.value) for trial in ends if math.isfinite(trial.value)]
        ceiling = 4 * max(values, default=0) or 1.0

        def height(x: float) -> float:
            trial = self.at(x)
            return max(min(trial.value / ceiling, 1), -1e300) if trial.is_allowed else 1.0

        tolerance = max(_TOLERANCE, _FINER_THAN_ERRORS * math.sqrt(self._through.roughness)) * high
        return self.at(minimize_scalar(height, bounds=(low, high), options={"xatol": tolerance}).x)
