"""Answers measures by simulation. Measures that can share an experiment do."""

from __future__ import annotations

import zlib
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from mfqlang.diagnostics import Diagnostic, ModelError
from mfqlang.ir.measure import Measure, at_the_ends
from mfqlang.ir.model import Model
from mfqlang.simulate.at_times import AtTimes
from mfqlang.simulate.budget import Budget, Meter
from mfqlang.simulate.experiment import Experiment
from mfqlang.simulate.goals import goals_of
from mfqlang.simulate.long_run import LongRun
from mfqlang.simulate.loops import load_loop
from mfqlang.simulate.moments import Moments
from mfqlang.simulate.passages import Passage
from mfqlang.simulate.readings import Reading
from mfqlang.simulate.refusals import is_replayed, refuse_by_form
from mfqlang.simulate.replay.answers import Replay
from mfqlang.simulate.replay.player import Unplayable
from mfqlang.simulate.sharing import Hosts
from mfqlang.simulate.survey import Agenda, Names, fingerprint
from mfqlang.simulate.totals import OpenTotals, Totals, is_open_ended


class Simulator:
    """`agenda` has what a dry run asked for, and `budget` is for each experiment.

    An experiment's random numbers depend only on the seed and on its kind, so the points of a sweep share them.
    """

    def __init__(
        self,
        agenda: Agenda,
        budget: Budget,
        seed: int,
        warn: Callable[[Diagnostic], None],
        hosts: Hosts | None = None,
    ) -> None:
        self._agenda, self._budget, self._seed, self._warn = agenda, budget, seed, warn
        self._names, self._hosts = Names(), hosts or Hosts()
        self._readings: dict[tuple[str, str], Reading | ModelError] = {}
        self._counts: dict[tuple[str, str], int] = defaultdict(int)
        self._replays: dict[str, Replay] = {}
        self._exact: dict[tuple[str, str], float] = {}

    @property
    def footprint(self) -> int:
        return sum(replay.footprint for replay in self._replays.values())

    def _replayed(self, model: Model, measure: Measure, key: tuple[str, str]) -> float | None:
        """None if it must be sampled after all."""
        if key[0] not in self._replays:
            self._replays[key[0]] = Replay(model, self._warn)
        if key not in self._exact:
            experiment = experiment_for(model, [measure], np.random.SeedSequence(0), Meter(self._budget))
            try:
                self._exact[key] = self._replays[key[0]].answer(measure, experiment)
            except Unplayable as reason:
                self._warn(measure.site.warning(f"this is estimated, and not replayed exactly, as {reason}"))
        return self._exact.get(key)

    def __call__(self, model: Model, measure: Measure) -> float:
        model, measure = self._names.shared(model, measure, self._hosts)
        refuse_by_form(model, measure)
        key = self._names.key(model, measure)[0], fingerprint(measure)
        is_new = key not in self._readings
        if (
            is_new
            and is_replayed(model, measure)
            and (value := self._replayed(model, measure, key)) is not None
        ):
            return value
        if key not in self._readings:
            self._run(model, measure)
        found = self._readings[key]
        if isinstance(found, ModelError):
            raise found
        if found.failure:
            raise found.failure
        for warning in found.warnings:
            self._warn(warning)
        assert found.value is not None
        return found.value

    def _run(self, model: Model, asked: Measure) -> None:
        name, kind = self._names.key(model, asked)
        wanted = [asked, *(other for ends in at_the_ends(asked) for other in ends)]
        wanted += self._agenda.get((name, kind), {}).values()
        measures: dict[tuple[str, str], Measure] = {}
        for measure in wanted:
            try:
                refuse_by_form(model, measure)
            except ModelError:
                continue
            if (key := (name, fingerprint(measure))) not in self._readings:
                measures.setdefault(key, measure)
        self._counts[name, kind] += 1
        seed = np.random.SeedSequence(
            [self._seed, zlib.crc32(f"{model.name} {kind}".encode()), self._counts[name, kind]]
        )
        load_loop(bool(model.buffers))
        try:
            experiment = experiment_for(model, list(measures.values()), seed, Meter(self._budget))
            experiment.run(self._warn)
            self._readings |= dict(zip(measures, experiment.readings, strict=True))
        except ModelError as problem:
            self._readings |= dict.fromkeys(measures, problem)


def experiment_for(
    model: Model, measures: Sequence[Measure], seed: np.random.SeedSequence, meter: Meter
) -> Experiment:
    first = measures[0]
    if first.kind == "integral":
        return (OpenTotals if is_open_ended(first) else Totals)(model, measures, seed, meter)
    if (goals := goals_of(first)).moment is not None or len(goals.conditions) > 1:
        return Moments(model, measures, seed, meter)
    if first.goals or first.family.startswith("time_to"):
        return Passage(model, measures, seed, meter)
    return (LongRun if first.time is None else AtTimes)(model, measures, seed, meter)
