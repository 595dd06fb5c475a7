"""Answers measures by simulation. Measures that can share an experiment do."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mfqlang.diagnostics import Diagnostic
from mfqlang.ir import terms
from mfqlang.ir.distributions import Distribution
from mfqlang.ir.measure import Measure
from mfqlang.ir.model import Model, SourceEvent
from mfqlang.ir.scalars import Estimate
from mfqlang.ir.terms import Term
from mfqlang.simulate.budget import Budget
from mfqlang.simulate.draws import draw
from mfqlang.simulate.estimates import Estimator, ratio, values_of
from mfqlang.simulate.long_run import LongRun, Needs
from mfqlang.simulate.replications import INTENSITIES, IS_CUT_SHORT, SPILL, passage_times, states_at
from mfqlang.simulate.samples import WEIGHT, Samples


def _experiment(model: Model, measure: Measure) -> Hashable:
    time = measure.time.key if isinstance(measure.time, Distribution) else measure.time
    return model.name, measure.family if measure.family.startswith("time_to") else time


@dataclass
class Survey:
    """What a file's queries will ask, found by a dry run, so that the budget can be shared out."""

    needs: dict[Hashable, Needs] = field(default_factory=lambda: defaultdict(Needs))
    experiments: set[tuple[Model, Hashable]] = field(default_factory=set)

    def __call__(self, model: Model, measure: Measure) -> float:
        self.needs[_experiment(model, measure)].add(measure)
        self.experiments.add((model, _experiment(model, measure)))
        return 0.25 + 0.5 / (1 + len(self.experiments))


class Simulator:
    """`needs` is shared with a survey, and `budget` is for each experiment."""

    # Its samples are large, so a session should keep few simulators.
    footprint = 700_000

    def __init__(
        self,
        needs: dict[Hashable, Needs],
        budget: Budget,
        random: np.random.Generator,
        warn: Callable[[Diagnostic], None],
    ) -> None:
        self._needs, self._budget, self._random, self._warn = needs, budget, random, warn
        self._done: dict[Hashable, Any] = {}

    def _kept(self, model: Model, measure: Measure, run: Callable[[Needs], Any]) -> Any:
        key = _experiment(model, measure)
        if self._needs[key].add(measure) or key not in self._done:
            self._done[key] = run(self._needs[key])
        return self._done[key]

    def __call__(self, model: Model, measure: Measure) -> float:
        with np.errstate(all="ignore"):
            if measure.family.startswith("time_to"):
                found = self._passage(model, measure)
            else:
                found = (
                    self._long_run(model, measure) if measure.time is None else self._at_time(model, measure)
                )
        if np.isnan(found) or np.isnan(found.error):
            raise measure.site.error("the simulation saw too little to estimate this", "raise `--seconds`")
        return found

    def _long_run(self, model: Model, measure: Measure) -> Estimate:
        site = measure.site
        if measure.family == "delay" and (model.colors or any(handler.jump for handler in model.handlers)):
            raise site.error(
                "`delay` is for flows without colors or jumps", "use `level` `seen by` the arrival"
            )
        run: LongRun = self._kept(
            model, measure, lambda needs: LongRun(model, needs, self._budget, self._random, self._warn)
        )
        _refuse_meaningless(model, measure, run)
        overlong = run.overlong * (measure.family in ("busy", "idle"))
        if overlong > 0.5:
            raise site.error("most periods were too long to see", "raise `--seconds`, or use `mfqc run`")
        found = self._from_paths(model, measure, run)
        if run.memory or overlong > 0.01:
            self._warn(
                model.site.warning(
                    "the paths were too short to forget their start, so the intervals are widened",
                    "raise `--seconds`",
                )
            )
        bias = run.memory / max(1 - run.memory, 0.1) * found.error * math.sqrt(run.count) + (
            2 * overlong / (1 - overlong) * abs(found) if overlong else 0
        )
        return Estimate(found, found.error + bias)

    def _from_paths(self, model: Model, measure: Measure, run: LongRun) -> Estimate:
        site, estimator = measure.site, Estimator(measure, self._warn)
        time, offered, lost = run.flows
        if measure.kind == "throughput":
            return estimator.settled_ratio(offered - lost, time)
        if measure.kind == "loss_ratio":
            if not offered.any():
                raise site.error("no fluid is offered, so there is no `loss_ratio`")
            found = estimator.settled_ratio(lost, offered)
            return (
                estimator.if_rare(found, lost.sum(axis=0), 1 / run.count, "loss")
                if model.capacity < np.inf
                else found
            )
        samples = run.samples(measure.event or measure.family)
        if measure.event and measure.given and len(samples):
            samples, measure = (
                samples.where(values_of(measure.given, samples) == 1),
                replace(measure, given=None),
            )
        if np.isinf(samples.columns[WEIGHT]).any():
            raise site.error("a Brownian level meets this threshold infinitely often")
        if measure.subject:
            measure, rivals = self._raced(measure, len(samples))
            return Estimator(measure, self._warn).statistic(Samples(samples.columns | rivals, samples.groups))
        counts = estimator.by_half(samples, samples.columns[WEIGHT])
        return estimator.if_rare(estimator.settled_ratio(counts, time), counts.sum(axis=0), 1 / time.sum())

    def _at_time(self, model: Model, measure: Measure) -> Estimate:
        horizon, estimator = measure.time, Estimator(measure, self._warn)
        assert horizon is not None
        is_smooth = model.variance.op == "constant" and not any(handler.jump for handler in model.handlers)
        if (
            not measure.subject
            and not isinstance(measure.event, SourceEvent)
            and (measure.event or not is_smooth)
        ):
            raise measure.site.error(
                "a simulation can't see this rate at a single moment", "`mfqc run` computes it"
            )
        samples, clocks = self._kept(
            model,
            measure,
            lambda needs: states_at(model, horizon, needs, self._budget, self._random, self._warn),
        )
        columns = samples.columns
        if measure.subject:
            return estimator.statistic(samples)
        if isinstance(measure.event, SourceEvent):
            rates = columns[INTENSITIES][:, clocks.signals_of(measure.event)].sum(axis=1)
            return estimator.mean(
                samples, rates * (values_of(measure.given, samples) if measure.given else 1)
            )
        if min(columns["inflow"].min(), columns["outflow"].min()) < 0:
            raise measure.site.error(f"`{measure.kind}` has no meaning with a negative flow")
        if measure.kind == "throughput":
            return estimator.mean(samples, columns["inflow"] - columns[SPILL])
        return estimator.if_rare(
            ratio(columns[SPILL], columns["inflow"]), columns[SPILL], 1 / len(samples), "loss"
        )

    def _passage(self, model: Model, measure: Measure) -> Estimate:
        quantity = measure.quantities[0]
        samples: Samples = self._kept(
            model, measure, lambda _: passage_times(model, quantity, self._budget, self._random, self._warn)
        )
        times, is_cut_short = samples.columns[quantity.key], samples.columns[IS_CUT_SHORT]
        if np.isinf(times).any():
            message = f"{np.isinf(times).mean():.1%} of the runs are taken never to arrive, as arrivals had died out"
            self._warn(measure.site.warning(message))
        measure, rivals = self._raced(measure, len(samples))
        extremes = [times, np.where(is_cut_short, np.inf, times)][: 1 + is_cut_short.any()]
        estimator = Estimator(measure, (lambda _: None) if is_cut_short.any() else self._warn)
        found = [
            estimator.statistic(Samples(samples.columns | rivals | {quantity.key: t}, samples.groups))
            for t in extremes
        ]
        if found[0] == found[-1]:
            return found[0]
        if np.isinf(found[-1]) or is_cut_short.all():
            raise measure.site.error(
                f"`{quantity}` was too long to see in {is_cut_short.mean():.0%} of the runs",
                "raise `--seconds`, or use `mfqc run`",
            )
        message = f"{is_cut_short.mean():.0%} of the runs were cut short, and the interval covers all that they might do"
        self._warn(measure.site.warning(message, "raise `--seconds`"))
        return Estimate(
            (found[0] + found[1]) / 2, abs(found[0] - found[1]) / 2 + max(value.error for value in found)
        )

    def _raced(self, measure: Measure, count: int) -> tuple[Measure, dict[str, Any]]:
        measure, rivals = without_races(measure)
        return measure, {name: draw(law, count, self._random) for name, law in rivals.items()}


def without_races(measure: Measure) -> tuple[Measure, dict[str, Any]]:
    """The measure with a leaf for each distribution that it compares with, and those distributions by leaf."""
    rivals: dict[str, Any] = {}
    replacements = {}
    for race in terms.walk(measure.terms):
        if race.op == "race":
            name = f"rival {len(rivals)}"
            rivals[name] = next(arg.data for arg in race.args if arg.op == "constant")
            args = tuple(terms.leaf(name, arg.site) if arg.op == "constant" else arg for arg in race.args)
            replacements[race] = Term("compare", args, race.site, race.data, "truth")
    return measure.with_replaced(replacements), rivals


def _refuse_meaningless(model: Model, measure: Measure, run: LongRun) -> None:
    site, names = measure.site, {quantity.name for quantity in measure.quantities}
    if run.negative and (measure.kind in ("loss_ratio", "throughput") or measure.family == "delay"):
        raise site.error(
            f"this has no meaning with a negative {min(run.negative)}",
            "move the negative part to the other flow",
        )
    if run.is_brownian and names & {"delay", "busy.peaks", "busy.valley"}:
        raise site.error(
            "a Brownian path has no units of fluid to follow, and infinitely many peaks and valleys"
        )
    if measure.family in ("busy", "idle") and 0 in run.endless:
        raise site.error(
            "Brownian motion that reflects at 0 has infinitely many busy periods in any time, so they have no law"
        )
    if names & {"busy.overflows", "busy.lost", "busy.full_time"}:
        if model.capacity == np.inf:
            raise site.error("a queue without a `capacity` is never full")
        if model.capacity in run.endless:
            raise site.error("Brownian motion that reflects at the capacity has infinitely many spells there")
    if measure.family == "delay" and run.unfinished_delays:
        raise site.error("some delays were too long to see", "raise `--seconds`")
