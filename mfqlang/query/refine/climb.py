"""One climb of the ladder: how far it goes, and what it reports."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from mfqlang.compile.long_run import Unstable
from mfqlang.diagnostics import ModelError
from mfqlang.ir.scalars import error_of, estimated
from mfqlang.query.costs.budget import TooLarge
from mfqlang.query.method import SIMULATE, Question
from mfqlang.query.refine.extrapolation import limit, runs_away
from mfqlang.query.refine.refinement import NUDGE, Refinement, TooFine, Twin, refinements_of, rung
from mfqlang.solve.blocks import SolveError

# The precision that is aimed at, and the estimated seconds that one rung may take: unasked, and with `--precision`.
PRECISION, _SECONDS, _ASKED_SECONDS = 1e-6, 5.0, 120.0
# Estimates keep a run reproducible. In case they are far off, a climb also ends after this many times those seconds.
_OVERRUN = 3.0
FEWEST_RUNGS, _MOST_RUNGS = 4, 18
# Up to this fineness, a rung that fails is skipped, since the fault may lie in its coarseness.
_COARSE = 4
# No error is claimed below this share of the value, which is about what the rungs' own solves keep.
_LEAST_ERROR = 1e-11
# Unasked, an error above this share of the value gets a warning.
_WIDE = 1e-2
# Half of a point mass is at most this many times the unsettled part of the slope, over the root of the stages.
_TIE_FACTOR = 6.0
# A point mass is taken to be real if the error that it causes has not halved over this many rungs.
_STUCK_RUNGS = 6


def finenesses() -> Iterator[int]:
    """Bulirsch's sequence, which keeps extrapolation stable and yet grows slowly."""
    yield 1
    for doublings in count():
        yield from (2 << doublings, 3 << doublings)


def _is_beyond_the_solver(problem: Exception) -> bool:
    """Other errors are faults of the model, which a finer rung may be the first to meet."""
    if isinstance(problem, TooFine | TooLarge):
        return True
    is_numerical = isinstance(problem.__context__, SolveError | np.linalg.LinAlgError | MemoryError)
    return is_numerical or any(words in str(problem) for words in ("past the limit", "lost its accuracy"))


class Aim(NamedTuple):
    """The share of a value that it may miss by, and the estimated seconds that one rung may take."""

    precision: float
    seconds: float


class Climb:
    """The rungs so far. `found` is their limit. Unless `refinements` are given, they are all that concern it."""

    def __init__(
        self, question: Question, refinements: list[Refinement] | None = None, aim: Aim | None = None
    ) -> None:
        self._question, self._refinements = question, refinements or refinements_of(question)
        self._powers = sorted({power for each in self._refinements for power in each.powers(question)})
        asked = question.solver.precision
        self._precision, self._seconds = (asked, _ASKED_SECONDS) if asked else aim or (PRECISION, _SECONDS)
        self._steps: list[int] = []
        self._values: list[float] = []
        self._ties: list[float] = []
        twins = filter(None, (each.nudged(question) for each in self._refinements))
        self._twins: list[tuple[Twin, dict[int, float]]] = [(twin, {}) for twin in twins]
        self._found = estimated(0.0, math.inf)

    def answer(self) -> float:
        first, failure = time.process_time(), None
        for k in finenesses():
            started = time.process_time()
            try:
                if not self._took(k):
                    break
            except (TooFine, ModelError) as problem:
                may_be_coarse = isinstance(problem, Unstable) and not self._steps and k < _COARSE
                if not (may_be_coarse or _is_beyond_the_solver(problem)):
                    raise
                failure = problem
                if k >= _COARSE or isinstance(problem, TooFine | TooLarge):
                    break
                continue
            if len(self._steps) >= FEWEST_RUNGS:
                # The next rung takes about twice as long as this one.
                is_done, now = self._is_done(), time.process_time()
                if is_done or now - first + 2 * (now - started) > _OVERRUN * self._seconds:
                    break
        if len(self._steps) < 3:
            raise self._too_few_rungs(failure)
        return self._reported()

    def _took(self, k: int) -> bool:
        model, measure, solver = rung(self._question, k, self._refinements)
        allowed = self._seconds / (1 + len(self._twins)) ** 2
        if len(self._steps) >= FEWEST_RUNGS and solver.estimate(model, measure).cost.seconds > allowed:
            return False
        self._values.append(solver(model, measure))
        self._steps.append(k)
        self._found = limit(self._steps, self._values, self._powers)
        return True

    def _is_done(self) -> bool:
        allowed = self._precision * abs(self._found) if math.isfinite(self._found) else 0.0
        if len(self._steps) == _MOST_RUNGS - (2 if self._twins else 0):
            return True
        self._ties.append(self._tie_error())
        # On a true point mass, more rungs don't help.
        is_stuck = len(self._ties) > _STUCK_RUNGS and self._ties[-1] > max(
            self._ties[-_STUCK_RUNGS] / 2, allowed
        )
        if is_stuck and not self._question.solver.precision:
            return True
        return error_of(self._found) + self._ties[-1] <= allowed

    def _tie_error(self) -> float:
        """What a point mass on the edge of the question may hide, since stages put half of it on either side.

        The rungs still agree then, but their slope in the size of a constant grows as the root of the stages.
        """
        error = 0.0
        for twin, known in self._twins if math.isfinite(self._found) else []:
            for k, value in zip(self._steps, self._values, strict=True):
                if k not in known:
                    known[k] = _change(twin.question, k, value, self._refinements)
            usable = [k for k in self._steps if math.isfinite(known[k])]
            if len(usable) >= 3:
                slope = limit(usable, [known[k] / NUDGE for k in usable], self._powers)
                error += _TIE_FACTOR * error_of(slope) / math.sqrt(twin.stages_each * usable[-1])
        return error

    def _too_few_rungs(self, failure: Exception | None) -> ModelError:
        if isinstance(failure, ModelError):
            return failure
        return self._question.measure.site.error(
            "a law here needs too many phases, even at the coarsest refinements", SIMULATE
        )

    def _reported(self) -> float:
        question, found, last = self._question, self._found, self._steps[-1]
        measure, finest = question.measure, rung(question, last, self._refinements)
        error = error_of(found) + self._tie_error()
        error += sum(each.unseen_error(question, finest, last, found) for each in self._refinements)
        is_wide = error > _WIDE * abs(found)
        if not error < math.inf or (is_wide and measure.kind != "prob" and runs_away(self._values)):
            raise measure.site.error(
                "this value does not settle as the model is refined, and may be infinite", SIMULATE
            )
        if error and math.isfinite(found):
            error = max(error, _LEAST_ERROR * abs(found))
        low = 0.0 if measure.kind in ("prob", "variance", "density", "frequency", "loss_ratio") else -math.inf
        high = 1.0 if measure.kind in ("prob", "loss_ratio") else math.inf
        value = min(max(found, low), high)
        if error > max(question.solver.precision or _WIDE, _LEAST_ERROR) * abs(value) + _LEAST_ERROR:
            message = "this value settles slowly as the model is refined, so mind its error"
            hint = f"that happens on a kink or a point mass of a law, and with many states; {SIMULATE}"
            question.solver.warn(measure.site.warning(message, hint))
        return estimated(value, min(error, max(value - low, high - value)) if error else 0.0)


def _change(twin: Question, k: int, value: float, refinements: list[Refinement]) -> float:
    """NaN if the twin has no value."""
    warn, twin.solver.warn = twin.solver.warn, lambda _: None
    try:
        model, measure, solver = rung(twin, k, refinements)
        return float(solver(model, measure)) - float(value)
    except (TooFine, ModelError):
        return math.nan
    finally:
        twin.solver.warn = warn
