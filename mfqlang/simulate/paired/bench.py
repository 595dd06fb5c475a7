"""Answers the measures of any design of a model, always with the same random numbers.

So at one level of effort an estimate is a fixed function of the design. Each level takes twice the work of the one
before. What plain paths can't answer goes to the ordinary simulator, and its error is then not shared.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from mfqlang.diagnostics import ModelError
from mfqlang.ir.measure import Measure
from mfqlang.ir.model import Model
from mfqlang.ir.scalars import Array, error_of, estimated
from mfqlang.simulate.budget import Budget, Meter
from mfqlang.simulate.crew import Overrun
from mfqlang.simulate.experiment import Experiment
from mfqlang.simulate.loops import load_loop
from mfqlang.simulate.paired.course import Course, Scale, scale_of
from mfqlang.simulate.paired.noisy import Noisy
from mfqlang.simulate.passages import Passage
from mfqlang.simulate.refusals import is_replayed, refuse_by_form
from mfqlang.simulate.simulator import Simulator, experiment_for
from mfqlang.simulate.survey import Names, Survey, fingerprint
from mfqlang.simulate.tallies import MORE_TIME

# The paths of this many designs are kept, to be run on. Those of others are run again from the start.
_KEPT_COURSES = 64
# The ordinary simulator gets at least this many events. If it sees too little, it gets so many times more, up to twice.
_FEWEST_EVENTS, _MORE, _TRIES = 200_000, 4, 3
# These need a first look at each design, so they are not paired.
_UNPAIRED_KINDS = ("quantile", "density")

# A model's fingerprint, and a kind of experiment or a measure's fingerprint.
Key = tuple[str, str]


class Bench:
    """`budget` is for one design at level 0. `caution` multiplies each error that it gives.

    `events` counts all that it has done.
    """

    def __init__(self, budget: Budget, seed: int, caution: float = 1.0) -> None:
        self._budget, self._seed, self._caution = budget, seed, caution
        self.level = self.events = 0
        self._names, self._survey, self._is_rehearsing = Names(), Survey(0.25), False
        self._scales: dict[tuple[str, str, bool], Scale] = {}
        self._courses: dict[Key, tuple[list[str], Course]] = {}
        self._found: dict[tuple[Key, int], Noisy] = {}
        self._exact: dict[Key, float] = {}
        # While a formula is traced: the shift of each paired measure that it has asked for.
        self._shifts: dict[tuple[Key, int], float] | None = None

    @contextmanager
    def rehearsing(self) -> Iterator[None]:
        """Measures get stand-ins for answers. Those that are asked of one design will then share its paths."""
        self._is_rehearsing = True
        try:
            yield
        finally:
            self._is_rehearsing = False

    def __call__(self, model: Model, measure: Measure) -> float:
        if self._is_rehearsing and not is_replayed(model, measure):
            return self._survey(model, measure)
        model, measure = self._names.shared(model, measure, self._survey.hosts)
        name, kind = self._names.key(model, measure)
        key = name, fingerprint(measure)
        if key not in self._exact and (key, self.level) not in self._found:
            refuse_by_form(model, measure)
            if not is_replayed(model, measure):
                self._run(model, measure, (name, kind))
            if (key, self.level) not in self._found:
                self._run_alone(model, measure, key)
        if key in self._exact:
            return self._exact[key]
        found = self._found[key, self.level]
        if self._shifts is None or isinstance(found.deviations, float):
            return estimated(found.value, self._caution * found.error)
        return found.value + self._shifts.setdefault((key, self.level), 0.0)

    def traced(self, formula: Callable[[], float]) -> Noisy:
        """The value of a formula of measures. Their deviations are carried through it by its slopes."""
        self._shifts = shifts = dict[tuple[Key, int], float]()
        try:
            value = formula()
            deviations: Array | float = 0.0
            for asked in list(shifts) if math.isfinite(value) else ():
                found = self._found[asked]
                # Toward 1/2, a probability stays one.
                shifts[asked] = shift = math.copysign(found.error, 0.5 - found.value)
                deviations = deviations + found.deviations * ((formula() - value) / shift if shift else 0.0)
                shifts[asked] = 0.0
        finally:
            self._shifts = None
        return Noisy(float(value), deviations, error_of(value) / self._caution)

    def _experiment(self, model: Model, measures: list[Measure], meter: Meter) -> Experiment:
        return experiment_for(model, measures, np.random.SeedSequence(self._seed), meter)

    def _new_course(self, model: Model, asked: Measure, place: Key) -> tuple[list[str], Course] | None:
        wanted = {fingerprint(asked): asked} | self._survey.agenda.get(place, {})
        measures = {name: measure for name, measure in sorted(wanted.items()) if _can_pair(model, measure)}
        if fingerprint(asked) not in measures:
            return None
        load_loop(bool(model.buffers))
        meter = Meter(self._budget)
        experiment = self._experiment(model, list(measures.values()), meter)
        if isinstance(experiment, Passage):
            return None
        watch = experiment.watch(experiment.readings)
        # A goal or a horizon may differ between designs, which must still have the same batches.
        sort = model.name, type(experiment).__name__, watch.follows_delays
        if sort not in self._scales:
            self._scales[sort] = scale_of(self._experiment(model, list(measures.values()), meter), meter)
            self.events += meter.events
        seed = self._seed ^ zlib.crc32(model.name.encode())
        return list(measures), Course(experiment, self._scales[sort], seed, self.level)

    def _run(self, model: Model, measure: Measure, place: Key) -> None:
        """Keeps the estimates of all the measures that share this one's paths."""
        known = kept = self._courses.get(place)
        try:
            if not known or fingerprint(measure) not in known[0] or known[1].level > self.level:
                known = self._new_course(model, measure, place)
            if not known:
                return
            (names, course), before = known, known[1].events
            course.run_to(self.level, self._budget.jobs)
        except Overrun:
            self._courses.pop(place, None)
            return
        self.events += course.events - before
        for number, name in enumerate(names):
            if ((place[0], name), self.level) not in self._found and (found := course.estimate(number)):
                self._found[(place[0], name), self.level] = found
        self._courses.pop(place, None)
        self._courses[place] = kept if kept and kept[1].level > self.level else known
        if len(self._courses) > _KEPT_COURSES:
            del self._courses[next(iter(self._courses))]

    def _run_alone(self, model: Model, measure: Measure, key: Key) -> None:
        events = max(Meter(self._budget).events_in(1.0), _FEWEST_EVENTS) * 2**self.level
        for tries_left in reversed(range(_TRIES)):
            budget = Budget(self._budget.seconds, events, jobs=self._budget.jobs)
            try:
                value = Simulator({}, budget, self._seed, lambda _: None)(model, measure)
                break
            except ModelError as problem:
                if not (tries_left and problem.diagnostic.hint == MORE_TIME):
                    raise
                self.events, events = self.events + events, _MORE * events
        if is_replayed(model, measure):
            self._exact[key] = value
        else:
            self._found[key, self.level], self.events = (
                Noisy(float(value), loose=error_of(value)),
                self.events + events,
            )


def _can_pair(model: Model, measure: Measure) -> bool:
    try:
        refuse_by_form(model, measure)
    except ModelError:
        return False
    return measure.kind not in _UNPAIRED_KINDS
