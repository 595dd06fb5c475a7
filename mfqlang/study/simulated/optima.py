"""A simulation's searches, optimizations and derivatives.

Each is first tried as in `run`, which works if all its measures are exact replays. At the first one that is not, a search
over steps becomes a race, and anything else is refused.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from mfqlang.diagnostics import ModelError
from mfqlang.elaborate.eval.scope import Scope
from mfqlang.elaborate.eval.values import Value
from mfqlang.ir.measure import Answerer
from mfqlang.ir.site import Site
from mfqlang.rows import Label, point_text
from mfqlang.simulate.budget import Budget, Meter
from mfqlang.simulate.survey import Survey
from mfqlang.study.bindings import Bindings, label_of
from mfqlang.study.design.axes import Axis
from mfqlang.study.design.optimize import Optimizer, Optimum
from mfqlang.study.design.problem import Position, Problem
from mfqlang.study.design.queries import Asked, Optima
from mfqlang.study.search import found_no_edge
from mfqlang.study.session import Session
from mfqlang.study.simulated.lab import BenchSession, Lab, Noise
from mfqlang.study.simulated.race import Race, caution_for
from mfqlang.study.simulated.verdict import doubts_of, optimum_of
from mfqlang.syntax import tree

# This share of a design's budget is kept for the winner's objective. It also gets what the race leaves.
_FOR_THE_WINNER = 0.15
# A search tries about this many points, times the square of the number of axes. Their first level gets this share.
_POINTS, _FIRST_LEVEL = 15, 0.1
# The step that a hint suggests is a power of ten, and cuts the range into at least so many.
_FEWEST_STEPS, _WIDEST = 20, 1e300
# What a dry run takes the measures to be.
_GUESS = 0.25


def as_optimization(node: tree.Search) -> tree.Optimization:
    choice = tree.Choice(node.range.span, node.name, node.range)
    if node.goal == "smallest":
        return tree.Optimization(node.span, "minimize", node.name, (choice,), node.condition)
    return tree.Optimization(node.span, "maximize", node.name, (choice,), node.condition)


def _measured(problem: Problem) -> list[tree.Expr]:
    """The expressions that may read a measure."""
    sides = [side for each in problem.constraints if not each.is_plain for side in each.parts]
    return sides if problem.has_plain_objective else [problem.node.objective, *sides]


def labels_of(asked: Asked) -> dict[str, Label]:
    return {name: label_of(value) for name, value in (asked.changes | asked.point).items()}


class SimulatedOptima(Optima):
    def __init__(self, session: Session, lab: Lab) -> None:
        super().__init__(session, lab.warn, session.optima.issued)
        self._lab, self._found = lab, lab.found

    def edge(self, asked: Asked) -> float:
        node = asked.query.value
        assert isinstance(node, tree.Search)
        if node.range.step is None and asked.query not in self._lab.job.queries:
            # Only a later query reads it, and takes its error along.
            return super().edge(asked)
        return self.optimum(asked, as_optimization(node)).value

    def derivative(
        self,
        asked: Asked,
        outer: Scope,
        evaluate: Callable[[tree.Expr, Scope], Value],
        node: tree.Call,
        scope: Scope,
    ) -> Value:
        with suppress(Noise), self._lab.allowing_noise(False):
            return super().derivative(asked, outer, evaluate, node, scope)
        hint = "`mfqc run` can, if it solves the model; or sweep the parameter with `for`, and compare two points"
        message = "a simulation can't give a `derivative` of an estimate, since the noise would swamp it"
        raise self._lab.refusal(Site(node.span).error(message, hint))

    def _optimize(self, asked: Asked, problem: Problem) -> Optimum:
        lab = self._lab
        with suppress(Noise), lab.allowing_noise(False):
            # The declared point usually shows the noise, which saves the scan.
            for part in _measured(problem):
                with suppress(ModelError):
                    self._session.evaluate(part, *asked)
            if isinstance(node := asked.query.value, tree.Search):
                edge = super().edge(asked)
                return Optimum({node.name.id: edge}, edge)
            return super()._optimize(asked, problem)
        for k in problem.continuous:
            axis, site = problem.axes[k], Site(problem.node.choices[k].range.span)
            step = 10.0 ** math.floor(math.log10(min(axis.last - axis.first, _WIDEST) / _FEWEST_STEPS))
            message = f"a simulation can't search the continuous range of `{axis.name}`, since its estimates are noisy"
            raise lab.refusal(
                site.error(message, f"add a `step`, as in `{axis.name} in {replace(axis, step=step)}`")
            )
        if lab.budget is None:
            lab.noisy += 1
            middle = problem.bindings(tuple(axis.at_share(0.5) for axis in problem.axes))
            return Optimum(middle, next(iter(middle.values())))
        with lab.allowing_noise(True):
            return self._raced(asked, problem, lab.budget)

    def _problem_in(self, session: Session, lab: Lab, asked: Asked, node: tree.Optimization) -> Problem:
        session.optima = type(self)(session, lab)
        return session.optima.problem(asked, node)

    def _raced(self, asked: Asked, problem: Problem, budget: Budget) -> Optimum:
        from mfqlang.simulate.paired.bench import Bench

        lab, node, axes = self._lab, problem.node, len(problem.axes)
        bench = Bench(budget.planned.shared_by(_POINTS * axes**2 / _FIRST_LEVEL), lab.seed, caution_for(axes))
        session = BenchSession(lab, bench, _measured(problem))
        meter = Meter(budget if problem.has_plain_objective else budget.shared_by(1 / (1 - _FOR_THE_WINNER)))
        race = Race(self._problem_in(session, lab, asked, node), bench, meter)
        standing = race.run()
        if not standing.best.is_allowed:
            if isinstance(asked.query.value, tree.Search):
                raise found_no_edge(problem.axes[0].name, str(problem.axes[0]), Site(node.span))
            raise Optimizer(problem).nothing_allowed(standing.best)
        for warning in race.problem.at(standing.best.position).warnings:
            lab.warn(warning)
        if doubt := doubts_of(problem, standing, Site(node.span)):
            lab.warn(replace(doubt, point=point_text(labels_of(asked))))
        left = budget.shared_by(1 / max(1 - meter.spent * (1 - _FOR_THE_WINNER), _FOR_THE_WINNER))
        left = replace(left, precision=left.precision and left.precision / 2)
        there, position = self.afresh(asked, node, problem.bindings(standing.best.position), left)
        return optimum_of(problem, standing, there.signed(there.objective(position)))

    def afresh(
        self,
        asked: Asked,
        node: tree.Optimization,
        point: Bindings,
        budget: Budget,
        has_constraints: bool = False,
    ) -> tuple[Problem, Position]:
        """A problem with just this point, whose measures come from an ordinary simulation on new random numbers."""
        from mfqlang.simulate.simulator import Simulator

        lab, survey, position = self._lab, Survey(_GUESS), (0.0,) * len(point)

        def answered_by(lab: Lab, new_answerer: Callable[[], Answerer]) -> Problem:
            session = Session(lab.job.module, lab.job.overrides, lab.guarded(new_answerer), lab.warn)
            problem = self._problem_in(session, lab, asked, node)
            problem.axes = tuple(Axis(name, float(x), float(x), 1.0, 0.0) for name, x in point.items())
            return problem

        dry = answered_by(Lab(lab.job, exact=lab.exact), lambda: survey)
        with suppress(ModelError):
            dry.objective(position)
            for constraint in dry.constraints if has_constraints else ():
                dry.check(constraint, position)
        each = budget.shared_by(max(len(survey.agenda), 1))
        return answered_by(
            lab, lambda: Simulator(survey.agenda, each, lab.seed + 1, lab.warn, survey.hosts)
        ), position
