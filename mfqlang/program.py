"""The whole pipeline: text -> tree -> model -> blocks -> laws -> results."""

from __future__ import annotations

import os
import sys
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfqlang import limits
from mfqlang.diagnostics import Diagnostic, ModelWarning, SourceFile, Span, did_you_mean, error
from mfqlang.elaborate.imports import Importer
from mfqlang.elaborate.site import Site
from mfqlang.elaborate.values import Value, make_list
from mfqlang.query.exact import ExactSolver, Plan
from mfqlang.query.explanation import Explanation, Planner, plan_queries, queue_facts
from mfqlang.query.session import Session
from mfqlang.results import Results
from mfqlang.syntax import parse, parse_expression, parse_query, read_source, source_from_text, tree

Parameters = Mapping[str, Any]
SearchPath = Sequence[str | os.PathLike[str]]
_PYTHON_FRAMES = 60_000


@dataclass(frozen=True)
class Formula:
    """A parameter's value, written in the language."""

    text: str


class Program:
    """A parsed file with its libraries. Make one with `load` or `loads`."""

    def __init__(self, source: SourceFile, search_path: SearchPath = ()) -> None:
        self._start = Span(source, 0, 0)
        with self._guarded():
            self._module = Importer(search_path).module(parse(source), Path(source.name))
        statements = self._module.file.statements
        self.parameters = tuple(node.name.id for node in statements if isinstance(node, tree.Param))
        self.query_names = tuple(node.name.id for node in statements if isinstance(node, tree.Query))

    def run(
        self,
        params: Parameters | None = None,
        *,
        queries: Sequence[str] | None = None,
        max_states: int | None = None,
    ) -> Results:
        """Answers the file's queries, or those named, with `params` in place of its parameters."""
        return self._run(params, lambda session: self._chosen(session, queries), max_states)

    def query(self, text: str, params: Parameters | None = None) -> float | NDArray[np.float64]:
        """Answers one more query, written as it would be after `query name =`."""
        with self._guarded():
            query = parse_query(source_from_text(text, "<query>"))
        results = self._run(params, lambda _: [query], None)
        return results[query.name.id] if results.rows else np.zeros(0)

    def check(self, params: Parameters | None = None, *, max_states: int | None = None) -> None:
        """Makes every check that needs no solve."""
        self._plan(params, None, max_states, describes_queues=False)

    def explain(
        self,
        params: Parameters | None = None,
        *,
        queries: Sequence[str] | None = None,
        max_states: int | None = None,
    ) -> Explanation:
        return self._plan(params, queries, max_states, describes_queues=True)

    def _run(
        self, params: Parameters | None, choose: Callable[[Session], list[tree.Query]], max_states: int | None
    ) -> Results:
        with self._guarded() as found:
            warn = found.setdefault
            session = Session(
                self._module,
                self._overrides(params),
                lambda: ExactSolver(warn, max_states or limits.STATES),
                warn,
            )
            session.setting({}).world.evaluate_everything()
            rows = [
                row
                for query in choose(session)
                for point in session.points(query, {})
                for row in session.rows(query, {}, point)
            ]
            return Results(tuple(rows), tuple(found))

    def _plan(
        self,
        params: Parameters | None,
        queries: Sequence[str] | None,
        max_states: int | None,
        describes_queues: bool,
    ) -> Explanation:
        with self._guarded() as found:
            warn = found.setdefault
            plans: list[tuple[Plan, int]] = []
            session = Session(
                self._module,
                self._overrides(params),
                lambda: Planner(ExactSolver(warn, max_states or limits.STATES), plans),
                warn,
            )
            base = session.setting({})
            assert isinstance(base.answer, Planner)
            base.world.evaluate_everything()
            analyses = [
                base.answer.solver.analysis(base.world.queue(name).model) for name in base.world.queue_names
            ]
            facts = tuple(map(queue_facts, analyses)) if describes_queues else ()
            chosen = self._chosen(session, queries)
            return Explanation(facts, tuple(plan_queries(session, chosen, plans, describes_queues)))

    def _chosen(self, session: Session, names: Sequence[str] | None) -> list[tree.Query]:
        if names is None:
            return list(session.queries.values())
        wanted = {
            self._known(name, self.query_names, "query")
            for name in ([names] if isinstance(names, str) else names)
        }
        return [query for name, query in session.queries.items() if name in wanted]

    def _known(self, name: str, known: Sequence[str], what: str) -> str:
        name = unicodedata.normalize("NFKC", name)
        if name not in known:
            hint = did_you_mean(name, known) or f"it has {', '.join(known) or 'none'}"
            raise error(self._start, f"this file has no {what} `{name}`", hint)
        return name

    def _overrides(self, params: Parameters | None) -> dict[str, Value]:
        return {
            self._known(name, self.parameters, "`param`"): self._value(name, value)
            for name, value in (params or {}).items()
        }

    def _value(self, name: str, value: Any) -> Value:
        if isinstance(value, Formula):
            return parse_expression(source_from_text(value.text, f"-D {name}"))
        if isinstance(value, bool | np.bool_ | str):
            return str(value) if isinstance(value, str) else bool(value)
        if isinstance(value, list | tuple | range):
            return make_list([self._value(name, item) for item in value], Site(self._start))
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if array.dtype.kind not in "iuf" or np.isnan(array).any():
            raise error(
                self._start,
                f"`{name}` must be a real number, a condition, a string or a list of them, without NaN",
            )
        return array.astype(float) if array.ndim else float(array)

    @contextmanager
    def _guarded(self) -> Iterator[dict[Diagnostic, None]]:
        """Collects warnings, each once, and leaves room for the language's own limit on recursion."""
        found: dict[Diagnostic, None] = {}
        frames = sys.getrecursionlimit()
        sys.setrecursionlimit(max(frames, _PYTHON_FRAMES))
        try:
            yield found
        except RecursionError:
            raise error(self._start, "an expression in this file nests too deep") from None
        finally:
            sys.setrecursionlimit(frames)
            for diagnostic in found:
                warnings.warn(ModelWarning(str(diagnostic)), stacklevel=5)


def load(path: str | os.PathLike[str], *, search_path: SearchPath = ()) -> Program:
    """Reads a `.mfq` file. `search_path` lists more folders in which to find its imports."""
    name = os.fspath(path)
    try:
        source = read_source(Path(name), name)
    except OSError as problem:
        raise error(Span(SourceFile(name, ""), 0, 0), f"can't read this file: {problem.strerror}") from None
    return Program(source, search_path)


def loads(text: str, *, search_path: SearchPath = ()) -> Program:
    """Reads a model's text. Its imports and data are found from the current folder."""
    return Program(source_from_text(text, "<text>"), search_path)
