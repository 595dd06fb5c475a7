"""`check` and `explain`: everything that can be said of a file without solving it."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple

from mfqlang.compile.long_run import Unstable, top_loads
from mfqlang.diagnostics import ModelError
from mfqlang.elaborate.declarations.reads import free_names, searched_names
from mfqlang.ir.measure import Measure
from mfqlang.ir.model import Model, Part
from mfqlang.ir.scalars import show
from mfqlang.ir.site import ValueFault
from mfqlang.query.costs.budget import MARGIN, TooLarge, bytes_text
from mfqlang.query.costs.levels import level_costs
from mfqlang.query.exact import ExactSolver
from mfqlang.query.laws.analysis import Analysis, LevelAnalysis
from mfqlang.query.method import SIMULATE, Facts
from mfqlang.solve.cost import Cost
from mfqlang.study.bindings import Bindings, bindings_key
from mfqlang.study.hints import is_left_to_simulation
from mfqlang.study.session import Session
from mfqlang.syntax import tree

# `explain` does no solve that takes longer than this, not even to check stability.
_QUICK_SECONDS = 0.5
# A search is planned at its two ends, and takes about this many steps.
_SEARCH_STEPS = 12
# An optimization over one parameter takes about this many.
_OPTIMIZATION_STEPS = 30
_DERIVATIVE_STEPS = 12
_ONLY_SIMULATED = "only `mfqc simulate`"
_is_explaining: ContextVar[bool] = ContextVar("is_explaining", default=False)


@dataclass(frozen=True)
class QueueFacts:
    """What `explain` says of one queue, network or buffer, as pairs of a label and a text."""

    name: str
    facts: tuple[tuple[str, str], ...]
    kind: str = "queue"


@dataclass(frozen=True)
class QueryPlan:
    """`cost` names the solves. `estimate` has the peak of memory and the time for all its values, if it were run alone."""

    name: str
    method: str
    cost: str
    estimate: Cost | None = None


@dataclass(frozen=True)
class Explanation:
    """All that `explain` says of a file. `report.explanation` lays it out."""

    queues: tuple[QueueFacts, ...]
    queries: tuple[QueryPlan, ...]


class Step(NamedTuple):
    """How one measure will be answered. Only `explain` fills in `cost`."""

    method: str
    solves: str
    states: int
    cost: Cost = Cost()


class Planner:
    """Stands in for a solver: it plans each measure, and answers with a made-up number."""

    is_stand_in = True
    takes_tails = True

    def __init__(self, solver: ExactSolver, steps: list[Step]) -> None:
        self.solver, self._steps = solver, steps

    @property
    def footprint(self) -> int:
        return self.solver.footprint

    def __call__(self, model: Model, measure: Measure) -> float:
        if measure.is_of_the_tail:
            # Its checks are all of its work, so the number is the true one.
            self._steps.append(self._checked(model, measure))
            return self.solver(model, measure)
        plan = self._replayed if model.traces else self._described if _is_explaining.get() else self._checked
        try:
            step = plan(model, measure)
        except ModelError as problem:
            if model.traces or not (model.buffers and is_left_to_simulation(problem)):
                raise
            step = self._simulated(model, measure)
        self._steps.append(step)
        return 0.25 + 0.5 / (1 + len(self._steps))

    def _replayed(self, model: Model, measure: Measure) -> Step:
        """A file with a trace is meant for `simulate`, so it is checked for that."""
        from mfqlang.simulate.refusals import refuse_by_form

        refuse_by_form(model, measure)
        return Step(_ONLY_SIMULATED, "none", 0)

    def _simulated(self, model: Model, measure: Measure) -> Step:
        """Most networks are meant for `simulate`, so one that `run` refuses is no fault of the file."""
        if _is_explaining.get():
            try:
                self.solver.check(model, measure)
            except Unstable:
                raise
            except ModelError:
                pass
        else:
            message = f"`run` can't answer this measure, which depends on {len(model.buffers)} buffers"
            self.solver.warn(measure.site.warning(message, SIMULATE))
        return Step(_ONLY_SIMULATED, "none", 0)

    def _checked(self, model: Model, measure: Measure) -> Step:
        method, plan, _ = self.solver.check(model, measure)
        return Step(method.name, plan.solves, plan.states)

    def _described(self, model: Model, measure: Measure) -> Step:
        found = self.solver.estimate(model, measure)
        cost = found.cost._replace(bytes=MARGIN * found.cost.bytes)
        try:
            self.solver.admit(model, measure)
        except TooLarge as refusal:
            reason = refusal.diagnostic.message.rpartition(", but ")[2]
            return Step(f"refused: {reason}", cost.cause, model.state_count, cost)
        if found.checks < _QUICK_SECONDS:
            return self._checked(model, measure)._replace(cost=cost)
        solves = "1 shared" if measure.family == "state" else "1 shared + more"
        return Step(f"{self.solver.method(model, measure).name}, if stable", solves, model.state_count, cost)


def _dry_run(
    session: Session, query: tree.Query, changes: Bindings, point: Bindings, steps: list[Step]
) -> None:
    try:
        session.value(query, changes, point)
    except ValueFault:
        if not steps:  # otherwise it may come from a made-up number
            raise


def plan_queries(
    session: Session,
    queries: Iterable[tree.Query],
    sweep: list[Bindings],
    steps: list[Step],
    allows_unstable: bool,
) -> list[QueryPlan]:
    """`allows_unstable` is for `explain`, which describes what `check` refuses."""
    token = _is_explaining.set(allows_unstable)
    try:
        return [_plan_query(session, query, sweep, steps) for query in queries]
    finally:
        _is_explaining.reset(token)


def _plan_query(session: Session, query: tree.Query, sweep: list[Bindings], steps: list[Step]) -> QueryPlan:
    first, is_unstable = len(steps), False
    # By model. Its measures with the same cost share their solves.
    costs: dict[Hashable, set[Cost]] = {}
    for changes in sweep:
        for point in session.points(query, changes):
            before = len(steps)
            try:
                _dry_run(session, query, changes, point, steps)
            except Unstable:
                if not _is_explaining.get():
                    raise
                is_unstable = True
            key = bindings_key({n: v for n, v in (changes | point).items() if n in session.parameters})
            costs.setdefault(key, set()).update(step.cost for step in steps[before:])
    if not (own := steps[first:]):
        return QueryPlan(query.name.id, "refused: unstable" if is_unstable else "arithmetic", "no solve")
    if all(step.method == _ONLY_SIMULATED for step in own):
        return QueryPlan(query.name.id, _ONLY_SIMULATED, "no solve")
    solves, methods = (
        dict.fromkeys(names) for names in zip(*((step.solves, step.method) for step in own), strict=True)
    )
    varied = len(searched_names(query))
    text = f"solves on {max(step.states for step in own):,} states: {' + '.join(solves)}"
    if all(method.startswith("refused") for method in methods):
        text = " + ".join(solves)
    if len(costs) > 1:
        text += f", for each of {len(costs)} models"
    if varied:
        text += ", at each step of a search"
    if has_slope := "derivative" in free_names(query.value):
        text += ", at each step of a derivative"
    every = [cost for shared in costs.values() for cost in shared]
    seconds = sum(cost.seconds for cost in every) * _repeats(query, varied)
    seconds *= _DERIVATIVE_STEPS if has_slope else 1
    return QueryPlan(query.name.id, "; ".join(methods), text, max(every)._replace(seconds=seconds))


def _repeats(query: tree.Query, varied: int) -> float:
    """About how many times the planned solves are made. Those of a search are for its two ends."""
    if isinstance(query.value, tree.Optimization):
        return _OPTIMIZATION_STEPS * varied * math.sqrt(varied) / 2
    return _SEARCH_STEPS / 2 if varied else 1


def _size_of(part: Part) -> str:
    if trace := part.chain.trace:
        return (
            f"Trace, {len(trace.values):,} steps of {show(trace.step)}, mean rate {trace.values.mean():.6g}"
        )
    return f"{part.copies} * {part.chain.name}, {part.state_count:,} states"


def size_facts(model: Model, reached: int) -> Facts:
    states = f"{model.state_count:,}"
    if reached < model.state_count:
        states += f" ({reached:,} reachable)"
    facts = [("states", states)]
    facts += [(f"source {part.source}", _size_of(part)) for part in model.parts]
    facts += [(f"var {variable.name}", f"{variable.low}..{variable.high}") for variable in model.variables]
    return [*facts, ("capacity", show(model.capacity))]


def queue_facts(solver: ExactSolver, model: Model) -> QueueFacts:
    if (own := solver.facts(model)) is not None:
        return QueueFacts(model.name, (*size_facts(model, model.state_count), *own))
    analysis = solver.analysis(model)
    facts = size_facts(model, int(analysis.occupied.any(axis=0).sum()))
    if isinstance(analysis, LevelAnalysis):
        facts += _level_facts(analysis)
    on_top = analysis.occupied.reshape(-1, model.colors + 1, analysis.occupied.shape[1]).sum(axis=(0, 2)) > 0
    colors = f"{model.colors:,} ({int(on_top[1:].sum()):,} reachable)" if model.colors else "none"
    facts.append(("colors", colors))
    facts += _load(analysis)
    try:
        if _checks_seconds(analysis) < _QUICK_SECONDS:
            analysis.require_long_run()
            facts.append(
                ("long run", "stable" if model.capacity == math.inf else "stable: the buffer is finite")
            )
        else:
            facts.append(("long run", "not checked, since that takes a large solve; `mfqc check` does it"))
        facts.append(("solver", _solver(analysis)))
    except ModelError as problem:
        facts.append(("long run", problem.diagnostic.message))
    return QueueFacts(model.name, tuple(facts))


def _checks_seconds(analysis: Analysis) -> float:
    if isinstance(analysis, LevelAnalysis):
        return level_costs(analysis).long_run.checks
    from mfqlang.query.costs.colors import color_costs
    from mfqlang.query.laws.colors import ColorAnalysis

    return color_costs(analysis).long_run.checks if isinstance(analysis, ColorAnalysis) else 0.0


def _solver(analysis: Analysis) -> str:
    if not isinstance(analysis, LevelAnalysis):
        from mfqlang.query.laws.colors import ColorAnalysis

        return "the recursion over colors" if isinstance(analysis, ColorAnalysis) else "layered colors"
    costs = level_costs(analysis)
    if not costs.fast:
        return "the layer kernel"
    method, work = costs.fast
    if work.seconds < _QUICK_SECONDS:
        if not analysis.fast:
            return "the layer kernel"
        method = f"{analysis.fast.law.method}, which passed its check"
    kernel = bytes_text(MARGIN * costs.long_run.cost.bytes)
    return f"{method}; the layer kernel ({kernel}) for any value that it can't vouch for"


def _level_facts(analysis: LevelAnalysis) -> list[tuple[str, str]]:
    system, levels = analysis.compiled.system, [show(level) for level in analysis.compiled.levels]
    shown = levels if len(levels) <= 8 else [*levels[:5], "...", levels[-1]]
    if system.is_discrete:
        kind = "discrete"
    elif analysis.flows.variance.any():
        kind = "Brownian"
    else:
        kind = "first order"
    facts = [
        ("level", kind),
        ("regimes", f"{len(system.regimes):,} ({len(set(system.regimes)):,} different)"),
    ]
    if jump_phases := system.size - analysis.table.environment.size:
        facts.append(("jump phases", f"{jump_phases:,}"))
    return [*facts, ("thresholds", ", ".join(shown))]


def _load(analysis: Analysis) -> list[tuple[str, str]]:
    if not isinstance(analysis, LevelAnalysis):
        return []
    if level_costs(analysis).load.seconds >= _QUICK_SECONDS:
        return [("load", "not worked out, since that takes a large solve")]
    where = " in the top regime" if len(analysis.compiled.system.regimes) > 1 else ""
    return [("load", load.text(where)) for load in top_loads(analysis.compiled)]
