"""Runs a file's queries. Each set of parameter values gets one world, and one answerer for its models."""

from __future__ import annotations

import gc
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from itertools import islice

from mfqlang import limits
from mfqlang.diagnostics import Diagnostic, did_you_mean
from mfqlang.elaborate.declarations.customers import CUSTOMER_WORDS
from mfqlang.elaborate.declarations.imports import Module
from mfqlang.elaborate.declarations.measures import MeasureReader
from mfqlang.elaborate.declarations.network_measures import NetworkMeasureReader
from mfqlang.elaborate.declarations.reads import free_names, searched_names
from mfqlang.elaborate.declarations.world import World
from mfqlang.elaborate.eval.callables import Form
from mfqlang.elaborate.eval.hints import FALLBACK_HINT
from mfqlang.elaborate.eval.scope import MISSING, AtItsUse, Lazy, Scope, twice
from mfqlang.elaborate.eval.uncertain import covering
from mfqlang.elaborate.eval.values import Value, describe, is_list, items, make_list, refuse_state
from mfqlang.ir.measure import Answerer, Measure
from mfqlang.ir.model import Model
from mfqlang.ir.scalars import reported_error
from mfqlang.ir.site import Site
from mfqlang.query.exact import ExactSolver
from mfqlang.rows import Row
from mfqlang.study.bindings import Bindings, bindings_key, label_of
from mfqlang.study.design.queries import Asked, Optima
from mfqlang.study.naming import NameChecks
from mfqlang.syntax import tree

# Solutions are kept for later queries until they hold about this many matrix entries in all.
_KEPT_FOOTPRINT = 2_000_000
# A setting's objects refer to each other. One this large is freed at once, since it makes too few objects to prompt that.
_COLLECTED_FOOTPRINT = 10_000_000


@dataclass(eq=False)
class Setting:
    """The file with some parameters changed by loops."""

    changes: Bindings
    world: World
    answer: Answerer
    exact: Answerer
    values: dict[tuple[tree.Query, str], Value] = field(default_factory=dict)

    def answered(self, model: Model, measure: Measure) -> float:
        """A measure of the tail needs no sampling, so an answerer that samples leaves it to `exact`."""
        is_left = measure.is_of_the_tail and not getattr(self.answer, "takes_tails", False)
        return (self.exact if is_left else self.answer)(model, measure)


class _Context(Mapping[str, Value]):
    """A query's built-in names, and each query above it as `query NAME`, which is made only if it is read.

    The best value of an optimization's parameter p is `query NAME.p`.
    """

    def __init__(
        self,
        own: dict[str, Value],
        queries: Mapping[str, tree.Query],
        places: Mapping[str, int],
        query: tree.Query,
        value_of: Callable[[tree.Query, str], Lazy],
    ) -> None:
        self.own, self._queries, self._places, self._value_of = own, queries, places, value_of
        # A query from outside the file comes after all of the file's.
        self._place = places[query.name.id] if queries.get(query.name.id) is query else len(queries)

    def is_later(self, name: str) -> bool:
        return self._places.get(name, -1) >= self._place

    def __getitem__(self, key: str) -> Value:
        if not key.startswith("query "):
            return self.own[key]
        name, _, member = key.removeprefix("query ").partition(".")
        if self.is_later(name) or (member and not isinstance(self._queries[name].value, tree.Optimization)):
            raise KeyError(key)
        return self._value_of(self._queries[name], member)

    def __iter__(self) -> Iterator[str]:
        yield from self.own
        yield from (f"query {name}" for name in islice(self._queries, self._place))

    def __len__(self) -> int:
        return len(self.own) + self._place


class Session:
    """Evaluates queries at any parameter values: the file's own, then `overrides`, then a call's `changes`.

    If `issued` is where `warn` puts the warnings, those about points that an optimization only tried are taken back.
    """

    def __init__(
        self,
        module: Module,
        overrides: Mapping[str, Value],
        new_answerer: Callable[[], Answerer],
        warn: Callable[[Diagnostic], None],
        issued: dict[Diagnostic, None] | None = None,
    ) -> None:
        self._module, self._overrides, self._new_answerer, self._warn = module, overrides, new_answerer, warn
        statements = module.file.statements
        self.parameters = {node.name.id for node in statements if isinstance(node, tree.Param)}
        self.queries: dict[str, tree.Query] = {}
        for node in statements:
            if isinstance(node, tree.Query) and self.queries.setdefault(node.name.id, node) is not node:
                raise twice(
                    f"query `{node.name.id}` is defined", node.name.span, self.queries[node.name.id].name.span
                )
        self._places = {name: place for place, name in enumerate(self.queries)}
        self._settings: dict[Hashable, Setting] = {}
        # The latest one, which serves all the plain expressions at one point.
        self._plain_world: dict[Hashable, World] = {}
        self._checks = NameChecks(module.file, overrides, warn)
        self._checked: set[tree.Query] = set()
        self.optima = Optima(self, warn, {} if issued is None else issued)

    @property
    def is_rehearsal(self) -> bool:
        """Whether the answers are made up, by a run that only looks at what is asked."""
        return getattr(self.setting({}).answer, "is_stand_in", False)

    def setting(self, changes: Bindings) -> Setting:
        key = bindings_key(changes)
        if key not in self._settings:
            while (
                sum(getattr(s.answer, "footprint", 0) + 1000 for s in self._settings.values())
                > _KEPT_FOOTPRINT
            ):
                oldest = next((old for old in self._settings if old), None)
                if oldest is None:
                    break
                if getattr(self._settings.pop(oldest).answer, "footprint", 0) > _COLLECTED_FOOTPRINT:
                    gc.collect()
            exact = ExactSolver(self._warn, None)
            world = World(self._module, {**self._overrides, **changes}, self._warn, exact)
            self._settings[key] = Setting(changes, world, self._new_answerer(), exact)
        return self._settings[key]

    def forget_changed_settings(self) -> None:
        self._settings = {key: setting for key, setting in self._settings.items() if not key}

    def forget_answers(self) -> None:
        """Keeps the models that the declared parameters give."""
        self.forget_changed_settings()
        self.setting({}).values.clear()
        self.optima.forget()

    def points(self, query: tree.Query, changes: Bindings) -> list[Bindings]:
        """The values of a query's `for` names, with the first varying slowest."""
        self._check_loops(query)
        self._checks.unread_parameters(query, changes)
        points: list[Bindings] = [{}]
        for loop in query.loops:
            grown: list[Bindings] = []
            for point in points:
                setting, scope = self._scope(
                    query, changes, point if _uses(loop.values, *point, *self._indirect(point)) else {}
                )
                values = setting.world.evaluator.loop_values(loop, scope)
                refuse_too_many(len(grown) + len(values), query)
                grown += [point | {loop.name.id: value} for value in items(values)]
            points = grown
        return points

    def _indirect(self, point: Bindings) -> list[str]:
        """A swept parameter can change any name."""
        return [_ANY_NAME] if self.parameters & set(point) else []

    def rows(self, query: tree.Query, changes: Bindings, point: Bindings) -> list[Row]:
        """One row, or one for each item if the query's value is a list. An optimization's arguments come before it."""
        at = {name: label_of(value) for name, value in (changes | point).items()}
        value = self.value(query, changes, point)
        if isinstance(query.value, tree.Optimization):
            best = self.optima.optimum(Asked(query, changes, point)).arguments
            named = {f"{query.name.id}.{name}": x for name, x in best.items()} | {query.name.id: value}
            return [Row(name, at, float(x), reported_error(x)) for name, x in named.items()]
        if not is_list(value):
            return [Row(query.name.id, at, float(value), reported_error(value))]
        # No name can spell the second label.
        label = "list item" if "item" in at else "item"
        return [
            Row(query.name.id, at | {label: float(place)}, float(item), reported_error(item))
            for place, item in enumerate(items(value), 1)
        ]

    def value(self, query: tree.Query, changes: Bindings, point: Bindings) -> Value:
        if isinstance(query.value, tree.Search):
            return self.optima.edge(Asked(query, changes, point))
        if isinstance(query.value, tree.Optimization):
            return self.optima.optimum(Asked(query, changes, point)).value
        value = covering(lambda: self.evaluate(query.value, query, changes, point))
        for item in items(value) if is_list(value) else [value]:
            refuse_state(item, Site(query.value.span))
            if not isinstance(item, float):
                hint = "write `if condition then 1 else 0`" if isinstance(item, bool) else None
                raise Site(query.value.span).error(f"a query must give a number, not {describe(item)}", hint)
        return value

    def evaluate(self, expression: tree.Expr, query: tree.Query, changes: Bindings, point: Bindings) -> Value:
        setting, scope = self._scope(query, changes, point)
        evaluator = setting.world.evaluator
        evaluator.steps = 0
        with evaluator.inside(None):
            return evaluator.value(expression, scope)

    def is_plain(self, expression: tree.Expr, query: tree.Query, changes: Bindings, point: Bindings) -> bool:
        """Whether it reads only the file's own names and `for` names, and so needs no model."""
        setting, scope = self._scope(query, changes, point)
        in_file = setting.world.scope.find
        return all(
            name in point or scope.find(name) is in_file(name) is not MISSING
            for name in free_names(expression)
        )

    def evaluate_plain(self, expression: tree.Expr, changes: Bindings, point: Bindings) -> Value:
        varied = {name: value for name, value in point.items() if name in self.parameters}
        if (key := bindings_key(changes | varied)) not in self._plain_world:
            exact, values = ExactSolver(self._warn, None), {**self._overrides, **changes, **varied}
            self._plain_world = {key: World(self._module, values, self._warn, exact)}
        world = self._plain_world[key]
        world.evaluator.steps = 0
        return world.evaluator.value(expression, Scope(world.scope, dict(point)))

    def range_ends(
        self, node: tree.Range, query: tree.Query, changes: Bindings, point: Bindings
    ) -> tuple[float, float, float]:
        setting, scope = self._scope(query, changes, point)
        return setting.world.evaluator.range_ends(node, scope)

    def _earlier(self, query: tree.Query, setting: Setting, member: str) -> Value:
        if (query, member) not in setting.values:
            take = partial(self._best_argument, member) if member else self.value
            values = [take(query, setting.changes, point) for point in self.points(query, setting.changes)]
            flat = [item for value in values for item in (items(value) if is_list(value) else [value])]
            setting.values[query, member] = make_list(flat, Site(query.span)) if query.loops else values[0]
        return setting.values[query, member]

    def _best_argument(self, name: str, query: tree.Query, changes: Bindings, point: Bindings) -> Value:
        return self.optima.optimum(Asked(query, changes, point)).arguments[name]

    def _lazily(self, setting: Setting, query: tree.Query, member: str) -> Lazy:
        varied = [name.id for name in searched_names(query)]
        if member and member not in varied:

            def refuse(site: Site) -> Value:
                raise site.error(
                    f"`{query.name.id}` does not vary `{member}`", f"it varies {', '.join(varied)}"
                )

            return AtItsUse(refuse)
        return Lazy(query.name.id, partial(self._earlier, query, setting, member))

    def _scope(self, query: tree.Query, changes: Bindings, point: Bindings) -> tuple[Setting, Scope]:
        setting = self.setting(
            changes | {name: value for name, value in point.items() if name in self.parameters}
        )
        world = setting.world
        name = self._queue_name(query, world)
        is_network = name is not None and bool(world.queue(name).model.buffers)
        reading = NetworkMeasureReader if is_network else MeasureReader
        reader = reading(world.evaluator, query, partial(_model, world, name), setting.answered)
        context = _Context(reader.names(), self.queries, self._places, query, partial(self._lazily, setting))
        above = [word for word in CUSTOMER_WORDS if word in self.queries and not context.is_later(word)]
        reader.namesakes = [word for word in above if _uses(self.queries[word].value, word)]
        if name is None and world.queue_names:
            context.own[FALLBACK_HINT] = (
                f"for a queue's own names, say which queue: `of {world.queue_names[0]}`"
            )
        for later in filter(context.is_later, _names(query)):
            context.own[f"{FALLBACK_HINT} {later}"] = "a query can use only the queries above it"
        if name and query not in self._checked:
            queue = world.queue(name)
            self._checked.add(query)
            self._checks.loops_that_hide(query, queue, world.scope)
            self._checks.hidden_measures(query, queue, Scope(world.scope, queue.names))
        queue_scope = Scope(world.scope, world.queue(name).names if name else {}, context)
        reader.scope = Scope(queue_scope, dict(point))
        slope = partial(
            self.optima.derivative, Asked(query, changes, point), reader.scope, world.evaluator.value
        )
        context.own["derivative"] = Form("derivative", slope)
        return setting, reader.scope

    def _queue_name(self, query: tree.Query, world: World) -> str | None:
        names = world.queue_names
        if query.queue is None:
            return names[0] if len(names) == 1 else None
        if query.queue.id not in names:
            hint = (
                did_you_mean(query.queue.id, names)
                or "make a model of a template with `queue Name = Template(...)`"
            )
            raise Site(query.queue.span).error(f"there is no model `{query.queue.id}` in this file", hint)
        return query.queue.id

    def _check_loops(self, query: tree.Query) -> None:
        first: dict[str, tree.Loop] = {}
        for place, loop in enumerate(query.loops):
            name = loop.name.id
            if first.setdefault(name, loop) is not loop:
                raise twice(f"`{name}` is varied", loop.name.span, first[name].name.span)
            users = (
                query.value,
                query.time,
                query.seen_by,
                *(later.values for later in query.loops[place + 1 :]),
            )
            if name not in self.parameters and not _uses(users, name):
                raise Site(loop.name.span).error(
                    f"`{name}` is neither a `param` nor used in this query",
                    did_you_mean(name, self.parameters)
                    or f"to rebuild the model for each value, declare `param {name}`",
                )


_ANY_NAME = "any name"


def refuse_too_many(points: int, query: tree.Query) -> None:
    if points > limits.SWEEP_POINTS:
        raise Site(query.span).error(f"this query has more points than the limit of {limits.SWEEP_POINTS:,}")


def _model(world: World, name: str | None, site: Site) -> Model:
    if name is not None:
        return world.queue(name).model
    if not world.queue_names:
        raise site.error("this file has no queue to measure", "add one: `queue Name { ... }`")
    raise site.error(
        f"this file has several queues: {', '.join(world.queue_names)}",
        f"say which, as in `of {world.queue_names[0]}`",
    )


def _names(node: object) -> Iterator[str]:
    stack = [node]
    while stack:
        node = stack.pop()
        if isinstance(node, tree.Name):
            yield node.id
        elif isinstance(node, tree.Attribute):
            stack.append(node.base)
        elif isinstance(node, tree.Query | tree.Argument):
            stack += [getattr(node, part.name) for part in fields(node)[2:]]
        elif isinstance(node, tree.Node):
            stack += [getattr(node, part.name) for part in fields(node)[1:]]
        elif isinstance(node, tuple):
            stack += node


def _uses(node: object, *names: str) -> bool:
    return any(name in names or _ANY_NAME in names for name in _names(node))
