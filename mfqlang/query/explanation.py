"""`check` and `explain`: everything that can be said of a file without solving it."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

from mfqlang.compile.long_run import Unstable, top_loads
from mfqlang.diagnostics import ModelError
from mfqlang.elaborate.measures import Measure
from mfqlang.elaborate.model import Model
from mfqlang.elaborate.scalars import show
from mfqlang.elaborate.site import ValueFault
from mfqlang.query.analysis import Analysis, LevelAnalysis
from mfqlang.query.exact import ExactSolver, Plan
from mfqlang.query.search import searched
from mfqlang.query.session import Bindings, Session, bindings_key
from mfqlang.syntax import tree


@dataclass(frozen=True)
class QueueFacts:
    name: str
    facts: tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class QueryPlan:
    name: str
    method: str
    cost: str


@dataclass(frozen=True)
class Explanation:
    queues: tuple[QueueFacts, ...]
    queries: tuple[QueryPlan, ...]


class Planner:
    """Stands in for a solver: it plans each measure, and answers with a made-up number."""

    def __init__(self, solver: ExactSolver, plans: list[tuple[Plan, int]]) -> None:
        self.solver, self._plans = solver, plans

    @property
    def footprint(self) -> int:
        return self.solver.footprint

    def __call__(self, model: Model, measure: Measure) -> float:
        plan = self.solver.plan(model, measure)
        self._plans.append((plan, self.solver.analysis(model).table.environment.size))
        return 0.25 + 0.5 / (1 + len(self._plans))


def _dry_run(
    session: Session, query: tree.Query, changes: Bindings, point: Bindings, plans: list[tuple[Plan, int]]
) -> None:
    try:
        if isinstance(query.value, tree.Search):
            for end in session.range_ends(query.value.range, query, changes, point)[:2]:
                with suppress(Unstable):
                    session.evaluate(
                        query.value.condition,
                        query,
                        changes | {searched(session, query.value, point): end},
                        point,
                    )
        else:
            session.value(query, changes, point)
    except ValueFault:
        if not plans:  # otherwise it may come from a made-up number
            raise


def plan_queries(
    session: Session,
    queries: Iterable[tree.Query],
    sweep: list[Bindings],
    plans: list[tuple[Plan, int]],
    allows_unstable: bool,
) -> list[QueryPlan]:
    found = []
    for query in queries:
        first, models, is_unstable = len(plans), set(), False
        for changes in sweep:
            for point in session.points(query, changes):
                models.add(
                    bindings_key({n: v for n, v in (changes | point).items() if n in session.parameters})
                )
                try:
                    _dry_run(session, query, changes, point, plans)
                except Unstable:
                    if not allows_unstable:
                        raise
                    is_unstable = True
        if not (own := plans[first:]):
            found.append(
                QueryPlan(query.name.id, "refused: unstable" if is_unstable else "arithmetic", "no solve")
            )
            continue
        solves, methods = (
            dict.fromkeys(names)
            for names in zip(*((plan.solves, plan.method) for plan, _ in own), strict=True)
        )
        cost = f"solves on {max(size for _, size in own):,} states: {' + '.join(solves)}"
        cost += f", for each of {len(models)} models" * (len(models) > 1)
        cost += ", at each step of a search" * isinstance(query.value, tree.Search)
        found.append(QueryPlan(query.name.id, "; ".join(methods), cost))
    return found


def queue_facts(analysis: Analysis) -> QueueFacts:
    model, environment = analysis.table.model, analysis.table.environment
    reached = int(analysis.occupied.any(axis=0).sum())
    facts = [("states", f"{environment.size:,}" + f" ({reached:,} reachable)" * (reached < environment.size))]
    facts += [
        (f"source {part.source}", f"{part.copies} * {part.chain.name}, {part.state_count:,} states")
        for part in model.parts
    ]
    facts += [(f"var {variable.name}", f"{variable.low}..{variable.high}") for variable in model.variables]
    facts.append(("capacity", show(model.capacity)))
    if isinstance(analysis, LevelAnalysis):
        facts += _level_facts(analysis)
    colors = (
        f"{model.colors:,} ({int(analysis.occupied[1:].any(axis=1).sum()):,} reachable)"
        if model.colors
        else "none"
    )
    facts.append(("colors", colors))
    facts += _load(analysis)
    try:
        analysis.require_long_run()
        facts.append(
            ("long run", "stable" if model.capacity == float("inf") else "stable: the buffer is finite")
        )
        facts.append(("solver", _solver(analysis)))
    except ModelError as problem:
        facts.append(("long run", problem.diagnostic.message))
    return QueueFacts(model.name, tuple(facts))


def _solver(analysis: Analysis) -> str:
    if analysis.fast:
        return f"{analysis.fast.law.method}, which passed its check; the layer kernel for any value that it can't vouch for"
    return "the layer kernel" if isinstance(analysis, LevelAnalysis) else "the recursion over colors"


def _level_facts(analysis: LevelAnalysis) -> list[tuple[str, str]]:
    system, levels = analysis.compiled.system, [show(level) for level in analysis.compiled.levels]
    shown = levels if len(levels) <= 8 else [*levels[:5], "...", levels[-1]]
    kind = (
        "discrete" if system.is_discrete else "Brownian" if analysis.flows.variance.any() else "first order"
    )
    facts = [
        ("level", kind),
        ("regimes", f"{len(system.stretches):,} ({len(set(system.stretches)):,} different)"),
    ]
    if jump_phases := system.size - analysis.table.environment.size:
        facts.append(("jump phases", f"{jump_phases:,}"))
    return [*facts, ("thresholds", ", ".join(shown))]


def _load(analysis: Analysis) -> list[tuple[str, str]]:
    if not isinstance(analysis, LevelAnalysis):
        return []
    where = " in the top regime" * (len(analysis.compiled.system.stretches) > 1)
    facts = []
    for load in top_loads(analysis.compiled):
        ratio = f"{load.inflow / load.outflow:.6g}" if load.outflow else "inf"
        facts.append(
            ("load", f"{ratio}{where}: mean inflow {load.inflow:.6g}, mean outflow {load.outflow:.6g}")
        )
    return facts
