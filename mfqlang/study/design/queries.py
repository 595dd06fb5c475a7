"""Optimizations and derivatives as parts of a session: from a query's tree to the functions that they need."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple, Protocol

from mfqlang.diagnostics import Diagnostic, did_you_mean
from mfqlang.elaborate.eval.callables import bind
from mfqlang.elaborate.eval.scope import Scope, twice
from mfqlang.elaborate.eval.uncertain import covering
from mfqlang.elaborate.eval.values import Value, expect_fixed, is_list, items, make_list
from mfqlang.ir.site import Site
from mfqlang.ir.vocabulary import STUDY_WORDS
from mfqlang.study.bindings import Bindings, bindings_key
from mfqlang.study.design.axes import Axis
from mfqlang.study.design.derivative import derivative
from mfqlang.study.design.optimize import Errand, Optimizer, Optimum
from mfqlang.study.design.problem import Position, Problem, State
from mfqlang.study.hints import true_hints
from mfqlang.study.search import Evaluates, rehearse, search, searched
from mfqlang.syntax import tree


class Designs(Evaluates, Protocol):
    """What they need of a session."""

    @property
    def is_rehearsal(self) -> bool: ...

    def is_plain(
        self, expression: tree.Expr, query: tree.Query, changes: Bindings, point: Bindings
    ) -> bool: ...

    def evaluate_plain(self, expression: tree.Expr, changes: Bindings, point: Bindings) -> Value: ...


class Asked(NamedTuple):
    """One optimization: its query, at one point of a sweep and of its own `for`."""

    query: tree.Query
    changes: Bindings
    point: Bindings


# Has errands done by other processes, and gives what each learned of its trials.
Spread = Callable[[Asked, list[Errand]], list[dict[Position, State]]]


class Optima:
    """A session's optimizations. Each is done once, however many queries read it."""

    def __init__(
        self, session: Designs, warn: Callable[[Diagnostic], None], issued: dict[Diagnostic, None]
    ) -> None:
        self._session, self._warn, self.issued = session, warn, issued
        self._found: dict[Hashable, Optimum] = {}
        self._edges: dict[Hashable, float] = {}
        self.spread: Spread | None = None

    def problem(self, asked: Asked, stated: tree.Optimization | None = None) -> Problem:
        """`stated` takes the place of the query's own."""
        (query, changes, point), session = asked, self._session
        node, axes = stated or query.value, dict[str, Axis]()
        assert isinstance(node, tree.Optimization)
        for choice in node.choices:
            if (name := searched(session, choice, point)) in axes:
                first = next(other for other in node.choices if other.name.id == name)
                raise twice(f"`{name}` is varied", choice.name.span, first.name.span)
            ends = session.range_ends(choice.range, query, changes, point)
            axes[name] = Axis.of(name, ends, choice.range.step is not None, Site(choice.range.span))

        def evaluate(expression: tree.Expr, values: Bindings, is_plain: bool) -> Value:
            if is_plain:
                return session.evaluate_plain(expression, changes | values, point)
            return session.evaluate(expression, query, changes | values, point)

        def is_plain(part: tree.Expr) -> bool:
            return part is node.choices[0].name or session.is_plain(part, *asked)

        return Problem(node, [*axes.values()], evaluate, is_plain, self.issued)

    def forget(self) -> None:
        self._found.clear()
        self._edges.clear()

    def optimum(self, asked: Asked, stated: tree.Optimization | None = None) -> Optimum:
        problem = self.problem(asked, stated)
        # A change to a parameter that it varies anyway makes no difference.
        own = {axis.name for axis in problem.axes}
        others = {name: value for name, value in (asked.changes | asked.point).items() if name not in own}
        key = asked.query, bindings_key(others), problem.axes
        if key not in self._found:
            self._found[key] = self._optimize(asked, problem)
        return self._found[key]

    def _optimize(self, asked: Asked, problem: Problem) -> Optimum:
        optimizer = Optimizer(problem, partial(self._prefetch, asked, problem))
        return optimizer.stand_in() if self._session.is_rehearsal else optimizer.optimum(self._warn)

    def edge(self, asked: Asked) -> float:
        """Of `smallest` or `largest`."""
        assert isinstance(asked.query.value, tree.Search)
        if self._session.is_rehearsal:
            return rehearse(self._session, asked.query.value, *asked)
        # A later query that uses the edge must not repeat the search.
        key = asked.query, bindings_key(asked.changes), bindings_key(asked.point)
        if key not in self._edges:
            with true_hints(None):
                self._edges[key] = search(self._session, asked.query.value, *asked)
        return self._edges[key]

    def derivative(
        self,
        asked: Asked,
        outer: Scope,
        evaluate: Callable[[tree.Expr, Scope], Value],
        node: tree.Call,
        scope: Scope,
    ) -> Value:
        return take_derivative(self._session, asked, outer, evaluate, node, scope)

    def _prefetch(self, asked: Asked, problem: Problem, errands: list[Errand]) -> None:
        for states in self.spread(asked, errands) if self.spread else ():
            for position, state in states.items():
                problem.at(position).learn(state)

    def run_errand(self, asked: Asked, errand: Errand) -> dict[Position, State]:
        problem = self.problem(asked)
        getattr(Optimizer(problem), errand.kind)(errand.position)
        return {position: trial.state() for position, trial in problem.trials.items()}


def take_derivative(
    session: Designs,
    asked: Asked,
    outer: Scope,
    evaluate: Callable[[tree.Expr, Scope], Value],
    node: tree.Call,
    scope: Scope,
) -> Value:
    """The call `node` stands in `scope`, which lies within its query's own scope, `outer`."""
    (query, changes, point), site = asked, Site(node.span)
    names = STUDY_WORDS["derivative"].arguments
    bound = bind(
        "derivative", names, names, [(arg.name.id if arg.name else None, arg) for arg in node.arguments], site
    )
    if clause := next((arg.given or arg.when for arg in node.arguments if arg.given or arg.when), None):
        raise Site(clause.span).error("`given` and `when` belong in a measure, such as `mean(x given cond)`")
    expression, parameter = (bound[name].value for name in names)
    inner, here = dict[str, Value](), scope
    while here is not outer and here.parent:
        inner, here = here.names | inner, here.parent
    name = parameter.id if isinstance(parameter, tree.Name) else parameter.span.text
    if name not in session.parameters or name in inner:
        raise Site(parameter.span).error(
            f"`{name}` is not a `param`, so nothing can be differentiated by it",
            did_you_mean(name, session.parameters - {name}) or "declare it with `param`, in place of `let`",
        )
    if hidden := session.parameters.intersection(inner):
        raise site.error(f"the loop's `{min(hidden)}` hides a `param` here", "give the loop another name")
    x = float(expect_fixed(session.evaluate_plain(parameter, changes, point), "number", f"`{name}`", site))
    first = evaluate(expression, scope)
    found = {x: first}

    def value(place: int | None, at: float) -> float:
        if at not in found:
            moved = (point | {name: at} if name in point else point) | inner
            found[at] = covering(lambda: session.evaluate(expression, query, changes | {name: at}, moved))
        number = found[at] if place is None else items(found[at])[place]
        return expect_fixed(number, "number", "what `derivative` takes", Site(expression.span))  # type: ignore[no-any-return]

    def slope(place: int | None) -> float:
        return value(place, x) if session.is_rehearsal else derivative(partial(value, place), x, name, site)

    return make_list([slope(place) for place in range(len(first))], site) if is_list(first) else slope(None)
