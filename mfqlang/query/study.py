"""A run as a list of tasks. Each task holds all that is asked at one set of parameter values, to share its solves."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from mfqlang.diagnostics import Diagnostic, ModelError
from mfqlang.progress import tracked
from mfqlang.query.session import Bindings, Session, bindings_key, label_of, refuse_too_many
from mfqlang.results import Results, Row, point_text
from mfqlang.syntax import tree


class Item(NamedTuple):
    """Places in the study's queries, its sweep, and that query's `for` points. They sort in the order of output."""

    query: int
    sweep: int
    point: int


Task = list[Item]


@dataclass
class Outcome:
    rows: list[tuple[Item, list[Row]]] = field(default_factory=list)
    failures: list[tuple[Item, Diagnostic]] = field(default_factory=list)
    warnings: list[Diagnostic] = field(default_factory=list)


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

    def perform(self, task: Task) -> Outcome:
        outcome = Outcome()
        for item in tracked(task, len(task), "values"):
            changes, point = self._sweep[item.sweep], {}
            try:
                point = self._points_of(item.query, item.sweep)[item.point]
                outcome.rows.append((item, self._session.rows(self._queries[item.query], changes, point)))
            except ModelError as problem:
                at = {name: label_of(value) for name, value in (changes | point).items()}
                outcome.failures.append((item, replace(problem.diagnostic, point=point_text(at))))
                if not at and not self._keeps_going:
                    break
        if not any(
            loop.name.id in self._session.parameters for query in self._queries for loop in query.loops
        ):
            # No other task can need this one's solves, and fresh memory is slower than reused memory.
            self._session.forget_changed_settings()
        return outcome

    def run(
        self, each: Callable[[list[Task]], Iterable[Outcome]], warnings: dict[Diagnostic, None]
    ) -> tuple[Results, list[Diagnostic]]:
        """The results of the points that have one, and the faults of the others."""
        rows, failures = [], []
        for outcome in each(self.tasks()):
            rows += outcome.rows
            failures += outcome.failures
            warnings.update(dict.fromkeys(outcome.warnings))
            for _, failure in outcome.failures:
                if not failure.point and not self._keeps_going:
                    raise ModelError(failure)
        rows.sort(key=lambda found: found[0])
        failures.sort(key=lambda found: found[0])
        distinct = {str(warning): warning for warning in warnings}.values()
        return Results(tuple(row for _, own in rows for row in own), tuple(distinct)), [
            failure for _, failure in failures
        ]
