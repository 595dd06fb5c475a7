"""A run as a list of tasks. Each task holds all that is asked at one set of parameter values, to share its solves."""

from __future__ import annotations

from collections.abc import Callable, Generator, Hashable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from mfqlang.diagnostics import Diagnostic, ModelError
from mfqlang.progress import tracked
from mfqlang.results import Results, keep
from mfqlang.rows import Incomplete, Row, point_text
from mfqlang.study.bindings import Bindings, bindings_key, label_of
from mfqlang.study.design.problem import Position, State
from mfqlang.study.session import Session, refuse_too_many
from mfqlang.syntax import tree


class Item(NamedTuple):
    """Places in the study's queries, its sweep, and that query's `for` points. They sort in the order of output."""

    query: int
    sweep: int
    point: int


Task = list[Item]


@dataclass
class Outcome:
    """What became of one item. It `is_lost` if its worker failed, and not the model.

    An optimization's errand has `trials` in place of rows.
    """

    item: Item
    rows: list[Row] = field(default_factory=list)
    failure: Diagnostic | None = None
    is_lost: bool = False
    warnings: list[Diagnostic] = field(default_factory=list)
    trials: dict[Position, State] = field(default_factory=dict)


Outcomes = Generator[Outcome, None, None]


class Study:
    """A fault at one of several points spares the others. With `keeps_going`, so does every fault in a query."""

    def __init__(
        self,
        session: Session,
        queries: Sequence[tree.Query],
        sweep: Sequence[Bindings],
        keeps_going: bool = False,
    ) -> None:
        self._session, self._queries, self._sweep, self._keeps_going = session, queries, sweep, keeps_going
        self._points: dict[tuple[int, int], list[Bindings]] = {}
        self._loops_over_parameters = any(
            loop.name.id in session.parameters for query in queries for loop in query.loops
        )

    def _points_of(self, query: int, sweep: int) -> list[Bindings]:
        if (query, sweep) not in self._points:
            self._points[query, sweep] = self._session.points(self._queries[query], self._sweep[sweep])
        return self._points[query, sweep]

    def tasks(self) -> list[Task]:
        tasks: dict[Hashable, Task] = {}
        for number, query in enumerate(self._queries):
            count = 0
            for place in self._sweep_places(query):
                try:
                    points = self._points_of(number, place)
                except ModelError:
                    points = [{}]  # its task meets the fault again, and reports it
                refuse_too_many(count := count + len(points), query)
                for index, point in enumerate(points):
                    changes = {
                        name: value for name, value in point.items() if name in self._session.parameters
                    }
                    tasks.setdefault(bindings_key(self._sweep[place] | changes), []).append(
                        Item(number, place, index)
                    )
        return list(tasks.values())

    def _sweep_places(self, query: tree.Query) -> Iterable[int]:
        """A query's own `for` replaces a sweep of the same parameter."""
        own = {loop.name.id for loop in query.loops}
        if not own & set(self._sweep[0]):
            return range(len(self._sweep))
        first: dict[Hashable, int] = {}
        for place, changes in enumerate(self._sweep):
            first.setdefault(
                bindings_key({name: value for name, value in changes.items() if name not in own}), place
            )
        return first.values()

    def _place(self, item: Item) -> str:
        changes = self._sweep[item.sweep]
        points = self._points.get((item.query, item.sweep))
        bindings = changes | points[item.point] if points else changes
        return point_text({name: label_of(value) for name, value in bindings.items()})

    def _outcome(self, item: Item) -> Outcome:
        query = self._queries[item.query]
        try:
            point = self._points_of(item.query, item.sweep)[item.point]
            return Outcome(item, self._session.rows(query, self._sweep[item.sweep], point))
        except ModelError as problem:
            return Outcome(item, failure=problem.diagnostic)
        except MemoryError:
            message = "this needs more memory than there is"
            return Outcome(item, failure=Diagnostic(query.name.span, message, "make the model smaller"))

    def perform(self, task: Task) -> Iterator[Outcome]:
        """An outcome for each item, as soon as it is known."""
        yield from map(self._outcome, tracked(task, len(task), "values"))
        if not self._loops_over_parameters:
            # No other task can need this one's solves, and fresh memory is slower than reused memory.
            self._session.forget_changed_settings()

    def run(
        self, each: Callable[[list[Task]], Outcomes], warnings: dict[Diagnostic, None]
    ) -> tuple[Results, list[Diagnostic]]:
        """The results of the points that have one, and the faults of the others.

        An interrupt is passed on, with the results so far.
        """
        tasks = self.tasks()
        rows: dict[Item, list[Row]] = {}
        failures: dict[Item, Diagnostic] = {}
        breakdown = []
        try:
            with closing(each(tasks)) as outcomes:
                for outcome in outcomes:
                    warnings.update(dict.fromkeys(outcome.warnings))
                    if outcome.failure is None:
                        rows[outcome.item] = outcome.rows
                        continue
                    failure = replace(outcome.failure, point=self._place(outcome.item))
                    if not (failure.point or outcome.is_lost or self._keeps_going):
                        return Results(()), [failure]
                    failures[outcome.item] = failure
        except KeyboardInterrupt as stop:
            results = self._results(tasks, rows, warnings)
            if results.incomplete and not results.incomplete.finished and not failures:
                results = replace(results, rows=())
            keep(stop, results)
            raise
        except ModelError as problem:
            breakdown = [problem.diagnostic]
        return self._results(tasks, rows, warnings), breakdown + [failures[item] for item in sorted(failures)]

    def _results(
        self, tasks: list[Task], rows: dict[Item, list[Row]], warnings: dict[Diagnostic, None]
    ) -> Results:
        incomplete = None
        if len(rows) < sum(map(len, tasks)):
            # Queries at the same place share a point. A query with no place is a point by itself.
            points = {item: self._place(item) or item.query for task in tasks for item in task}
            total = len(set(points.values()))
            unfinished = {point for item, point in points.items() if item not in rows}
            incomplete = Incomplete(total - len(unfinished), total)
        distinct = {str(warning): warning for warning in warnings}.values()
        return Results(tuple(row for item in sorted(rows) for row in rows[item]), tuple(distinct), incomplete)
