"""The list of methods. `run`, `check`, `explain` and the manual's tables all come from it."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from functools import cache
from importlib import import_module

from mfqlang.diagnostics import ModelError
from mfqlang.ir.measure import features
from mfqlang.query.method import SIMULATE, Method, Question

# A question goes to the first method that takes it, so a special method stands before the general one.
# They are named and not imported, so that a run loads only as far down the list as it needs.
METHODS = [
    "mfqlang.query.tails.method.GrowthRates",
    "mfqlang.query.counters.by_shifts.ByShifts",
    "mfqlang.query.counters.method.TaggedCustomer",
    "mfqlang.query.refine.method.Ladder",
    "mfqlang.query.state.layered.LayeredLongRun",
    "mfqlang.query.state.by_stages.ByStages",
    "mfqlang.query.sparse.method.Resolvents",
    "mfqlang.query.state.unordered.UnorderedColors",
    "mfqlang.query.state.long_run.LongRun",
    "mfqlang.query.state.at_time.AtTheStart",
    "mfqlang.query.state.by_ticks.StateByTicks",
    "mfqlang.query.state.likely.OnLikelyStates",
    "mfqlang.query.state.at_time.AtFixedTime",
    "mfqlang.query.state.at_time.AtPhaseTypeTime",
    "mfqlang.query.state.at_time.AtConcentratedTime",
    "mfqlang.query.passage.delay.Delay",
    "mfqlang.query.passage.jobs.JobTimes",
    "mfqlang.query.passage.colored_jobs.ColoredJobTimes",
    "mfqlang.query.passage.colored_time_to.ColoredFirstPassage",
    "mfqlang.query.passage.by_ticks.PassageByTicks",
    "mfqlang.query.passage.time_to.FirstPassage",
    "mfqlang.query.passage.goal_times.TimeToGoal",
    "mfqlang.query.passage.at_passage.AtPassage",
    "mfqlang.query.passage.totals.Totals",
    "mfqlang.query.busy.uncolored.BusyPeriod",
    "mfqlang.query.busy.colored.ColoredBusyPeriods",
    "mfqlang.query.networks.means.SummedMeans",
    "mfqlang.query.networks.priority.DelayBelowMany",
    "mfqlang.query.networks.priority.Priorities",
    "mfqlang.query.refine.pair.method.Pair",
]


@cache
def _loaded(path: str) -> Method:
    module, _, name = path.rpartition(".")
    method: Method = getattr(import_module(module), name)()
    return method


def all_methods() -> Iterator[Method]:
    return map(_loaded, METHODS)


def _concerns(method: Method, question: Question) -> bool:
    """A method never sees a feature that it does not know, since it would ignore it in silence."""
    return method.knows.issuperset(features(question.model, question.measure)) and method.concerns(question)


def method_for(question: Question, without: Collection[Method] = ()) -> Method:
    """If every method of the question's kind refuses, the last one, which is the most general, says why."""
    refusal: ModelError | None = None
    for method in all_methods():
        if method not in without and _concerns(method, question):
            refusal = method.refusal(question)
            if refusal is None:
                return method
            if method.has_last_word:
                break
    count = len(question.model.buffers)
    cause = f", which depends on {count} buffers" if count else ""
    raise refusal or question.measure.site.error(f"no exact method answers this measure{cause}", SIMULATE)


def passed_over(question: Question) -> list[str]:
    """Why the special methods for the question refuse it."""
    reasons = []
    for method in all_methods():
        if _concerns(method, question):
            if (refusal := method.refusal(question)) is None:
                break
            reasons.append(refusal.diagnostic.message)
    return reasons
