"""`time_to(cond)`, and races between such times."""

from __future__ import annotations

import math
import operator
from dataclasses import replace

import numpy as np

from mfqlang.ir import terms
from mfqlang.ir.grid import Grid
from mfqlang.ir.measure import Measure, Quantity, quantities_in
from mfqlang.ir.terms import Term
from mfqlang.query.costs.estimate import RATES
from mfqlang.query.inversion.durations import check_duration, races_in
from mfqlang.query.method import SIMULATE, Plan, Question
from mfqlang.query.passage.stopping import Stopped, StoppingMethod, stopped_at
from mfqlang.query.passage.time_to import PassageTime

_OUTCOME = "outcome"
_RELATIONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


class TimeToGoal(StoppingMethod):
    """The paths of `Stopped` are an episode, whose time has the law that `FirstPassage` finds for a level."""

    name = "passage to a condition"
    scope = "`time_to(cond)`, and races between passages, in a queue without colors."
    accuracy = "About 11 digits for moments and for races, however rare. What needs an inversion has an error estimate."

    def concerns(self, question: Question) -> bool:
        return bool(question.measure.goals)

    def plan(self, question: Question) -> Plan:
        stopped = stopped_at(question.levels, question.measure.goals)
        measure, columns = question.measure, Grid({_OUTCOME: stopped.outcomes[None] * 1.0})
        if len(measure.goals) > 1:
            measure = _FirstTime(measure).measure(stopped.outcomes.tolist())
        _warn_if_met_at_start(question, stopped)

        def answer() -> float:
            analysis, episode = stopped.analysis, stopped.episode
            time = analysis.kept(("time_to", episode), lambda: PassageTime(analysis, episode, columns))
            return time.statistic(measure, None)

        is_moment = measure.kind in ("mean", "variance") and not races_in(measure)
        solves = "2" if is_moment else f"one for each rate of the horizon ({RATES} or more at a fixed time)"
        return Plan(solves, question.states, answer, lambda: check_duration(measure, None, columns))


def _warn_if_met_at_start(question: Question, stopped: Stopped) -> None:
    start = stopped.compiled.start
    states = np.flatnonzero(start.weights)
    if (states < stopped.states).all() and stopped.met[2 * start.threshold, states].all():
        message = "the condition of `time_to` holds at the start, so the time is 0"
        question.solver.warn(question.measure.site.warning(message, "set another `start level`"))


class _FirstTime:
    """Writes a measure of several times in terms of the first of them, and of which goals are met then."""

    def __init__(self, measure: Measure) -> None:
        self._measure, self._site = measure, measure.site
        self._time = terms.leaf(Quantity("passage", 0.0).key, measure.site, is_continuous=True)
        self._truths = {value: terms.constant(value, measure.site) for value in (False, True)}
        # Outcomes share their nodes, so that a race against a law stays one race.
        self._shared: dict[tuple[Term, ...], Term] = {}

    def _given_winners(self, term: Term, winners: int) -> Term:
        """The times of the other goals stay, wherever it is not enough to know that they are later."""
        known: dict[Term, Term] = {}
        for node in terms.walk([term]):
            args = tuple(known[arg] for arg in node.args)
            if node.op == "leaf":
                number = int(quantities_in(node)[0].argument or 0)
                known[node] = self._time if winners >> (number - 1) & 1 else node
            elif node.op == "constant" and node.kind == "truth":
                known[node] = self._truths[node.data]
            else:
                known[node] = self._folded(node, args) if args else node
        return known[term]

    def _folded(self, node: Term, args: tuple[Term, ...]) -> Term:
        if node.op == "compare" and self._time in args and all(arg.op == "leaf" for arg in args):
            return self._truths[_RELATIONS[node.data](*(arg is not self._time for arg in args))]
        if node.op == "not" and args[0].op == "constant":
            return self._truths[not args[0].data]
        if node.op == "where" and args[0].op == "constant":
            return args[1] if args[0].data else args[2]
        if node.op == "where" and args[1] is args[2]:
            return args[1]
        return self._shared.setdefault((node, *args), Term(node.op, args, node.site, node.data, node.kind))

    def _case(self, winners: int) -> tuple[Term, Term]:
        """The measure's subject and condition, when these goals are met first."""
        measure = self._measure
        assert measure.subject is not None
        given = self._given_winners(measure.given, winners) if measure.given else self._truths[True]
        subject = self._given_winners(measure.subject, winners)
        if given is self._truths[False]:
            subject = given if subject.kind == "truth" else self._time
        if (subject.reads | given.reads) - self._time.reads:
            raise self._site.error(
                "this needs the time of a passage that ends after another, and `run` follows a path only to the first",
                f"ask which comes first, or when it does, as in `time_to(A) < time_to(B)`; {SIMULATE} as it is",
            )
        return subject, given

    def measure(self, outcomes: list[int]) -> Measure:
        site, outcome = self._site, terms.leaf(_OUTCOME, self._site)
        # If no goal is ever met, all the times are equal.
        subject, given = self._case((1 << len(self._measure.goals)) - 1)
        comes = Term("compare", (self._time, terms.constant(math.inf, site)), site, "<", "truth")
        for winners in outcomes:
            is_it = Term("compare", (outcome, terms.constant(float(winners), site)), site, "==", "truth")
            subject, given = (
                new if new is old else terms.where(terms.both(comes, is_it), new, old, site)
                for new, old in zip(self._case(winners), (subject, given), strict=True)
            )
        if self._time.reads.isdisjoint(subject.reads | given.reads):
            subject = terms.where(comes, subject, subject, site)
        return replace(self._measure, subject=subject, given=None if given is self._truths[True] else given)
