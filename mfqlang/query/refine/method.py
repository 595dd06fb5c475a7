"""The method that climbs a ladder of ever finer models."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

from mfqlang.compile.long_run import Unstable, top_loads
from mfqlang.diagnostics import Diagnostic, ModelError
from mfqlang.query.costs.estimate import Estimate
from mfqlang.query.costs.levels import level_costs
from mfqlang.query.laws.analysis import LevelAnalysis
from mfqlang.query.method import SIMULATE, Facts, Method, Plan, Question, Solver
from mfqlang.query.refine.refinement import TooFine, refinements_of, rung

# `explain` describes the rung of this fineness, and does no solve on it that takes longer than these seconds.
_TYPICAL, _QUICK_SECONDS = 4, 0.5
_NUMBER = re.compile(r"\b\d[\d.,]*(e[+-]?\d+)?")


class Ladder(Method):
    """The error of a rung of the fineness k is a series in 1/k, whose first terms Richardson's extrapolation removes."""

    name = "refinement"
    scope = "Any measure of a model with general laws, timers, a clock, or rates that vary smoothly with the level."
    accuracy = "It aims at 6 digits, or at `--precision`. Each value has an error estimate."
    has_last_word = True
    knows = frozenset({"passage", "integral", "customer", "service", "unordered"})

    def concerns(self, question: Question) -> bool:
        return bool(refinements_of(question))

    def refusal(self, question: Question) -> ModelError | None:
        return next(filter(None, (each.refusal(question) for each in refinements_of(question))), None)

    def is_trifling(self, question: Question) -> bool:
        """Each rung is admitted by itself."""
        return True

    def cost(self, question: Question) -> Estimate:
        with warning_once(question.solver):
            model, measure, solver = _low_rung(question, _TYPICAL)
            return solver.estimate(model, measure)

    def plan(self, question: Question) -> Plan:
        def check() -> None:
            with warning_once(question.solver):
                try:
                    question.solver.check(*_low_rung(question, 1)[:2])
                except Unstable:  # the fault may lie in the rung's coarseness
                    question.solver.check(*_low_rung(question, _TYPICAL)[:2])

        def answer() -> float:
            from mfqlang.query.refine.climb import Climb

            with warning_once(question.solver):
                known = (each.known_value(question) for each in refinements_of(question))
                value = next((value for value in known if value is not None), None)
                return Climb(question).answer() if value is None else value

        with warning_once(question.solver):
            for refinement in refinements_of(question):
                if problem := refinement.instability(question):
                    raise problem
            states = _low_rung(question, 1).model.state_count
        return Plan(f"4 or more rungs, on a ladder of {_names(question)}", states, answer, check)

    def facts(self, question: Question) -> Facts:
        with warning_once(question.solver):
            first = _low_rung(question, 1)
            is_large = first.solver.facts(first.model) is not None
            facts = [] if is_large else _rung_facts(question, first)
        return [*facts, ("solver", f"extrapolation along a ladder of {_names(question)}")]


def _names(question: Question) -> str:
    return " and ".join(each.name for each in refinements_of(question))


def _low_rung(question: Question, k: int) -> Question:
    try:
        return rung(question, k)
    except TooFine:
        raise question.measure.site.error(
            "a law here needs too many phases, even at the coarsest refinements", SIMULATE
        ) from None


def _rung_facts(question: Question, first: Question) -> Facts:
    refinements, analysis = refinements_of(question), first.analysis
    size = f"{first.states:,} states"
    if isinstance(analysis, LevelAnalysis):
        size += f", {analysis.compiled.system.size - first.states:,} jump phases"
        size += f", {len(analysis.compiled.system.regimes):,} regimes"
    facts = [("first rung", re.sub(r"(?<![\d,])1 (\w[\w ]*)s\b", r"1 \1", size))]
    if problem := next(filter(None, (each.instability(question) for each in refinements)), None):
        return [*facts, ("long run", problem.diagnostic.message)]
    is_true = all(each.keeps_load for each in refinements)
    if isinstance(analysis, LevelAnalysis):
        if level_costs(analysis).long_run.checks >= _QUICK_SECONDS:
            return [*facts, ("long run", "not checked, since that takes a large solve; `mfqc check` does it")]
        where = " in the top regime" if len(analysis.compiled.system.regimes) > 1 else ""
        label = "load" if is_true else "load on that rung"
        facts += [(label, load.text(where)) for load in top_loads(analysis.compiled)]
    try:
        analysis.require_long_run()
        verdict = "stable" if question.model.capacity == math.inf else "stable: the buffer is finite"
    except ModelError as refusal:
        verdict = refusal.diagnostic.message
    return [*facts, ("long run", verdict)]


@contextmanager
def warning_once(solver: Solver) -> Iterator[None]:
    """Each rung would repeat a warning, with its own numbers in it."""
    warn = solver.warn
    seen: dict[Hashable, Diagnostic] = solver.kept("warnings of rungs", dict)

    def once(found: Diagnostic) -> None:
        warn(seen.setdefault((found.span, found.notes, _NUMBER.sub("", found.message)), found))

    solver.warn = once
    try:
        yield
    finally:
        solver.warn = warn
