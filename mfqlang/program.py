"""`load`, `loads` and `Program`: the way in, for Python callers and for `mfqc`.

This module reads the text and hands on a `Job`. The later stages run on demand, when a query needs them:

1. `Program` calls `syntax.parse`: text -> tree.
2. `study.session` makes an `elaborate` `World` for each set of parameter values: tree -> models and measures.
3. `query.exact` takes each measure, and picks its method from `query.methods`.
4. The analyses in `query.laws` call `compile` (model -> blocks); they and the methods call `solve` (blocks -> laws).
5. `study.tasks` gathers the answers as `Results`, which `report` writes out.

In a simulation, `study.simulation` puts `simulate.simulator` in the place of steps 3 and 4.
"""

from __future__ import annotations

import math
import os
import sys
import unicodedata
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mfqlang import arguments, limits
from mfqlang.diagnostics import (
    Diagnostic,
    ModelError,
    ModelWarning,
    SourceFile,
    Span,
    briefly,
    did_you_mean,
    error,
)
from mfqlang.elaborate.declarations.imports import Importer
from mfqlang.ir.model import Model
from mfqlang.ir.site import Site
from mfqlang.progress import tracked
from mfqlang.report.explanation import ExplanationText, explanation_text
from mfqlang.results import Results, keep, kept
from mfqlang.study.explanation import (
    Explanation,
    Planner,
    Step,
    plan_queries,
    queue_facts,
)
from mfqlang.study.hints import HintingSolver
from mfqlang.study.naming import asks_only_of_tails
from mfqlang.study.network_facts import lone_buffers, network_facts
from mfqlang.study.runner import Job, Runner, room_to_recurse
from mfqlang.study.sweep import from_python
from mfqlang.study.tasks import Outcomes, Task
from mfqlang.syntax import parse, parse_query, read_source, source_from_text, tree

if TYPE_CHECKING:
    from mfqlang.simulate.budget import Budget

Parameters = Mapping[str, Any]
SearchPath = Sequence[str | os.PathLike[str]]
Warnings = dict[Diagnostic, None]


class Program:
    """A parsed file with its libraries. Make one with `load` or `loads`."""

    def __init__(self, source: SourceFile, search_path: SearchPath = ()) -> None:
        self._start = Span(source, 0, 0)
        with self._guarded():
            self._module = Importer(search_path).module(parse(source), Path(source.name))
        statements = self._module.file.statements
        self._queries = tuple(node for node in statements if isinstance(node, tree.Query))
        self.parameters = tuple(node.name.id for node in statements if isinstance(node, tree.Param))
        self.query_names = tuple(node.name.id for node in self._queries)

    def run(
        self,
        params: Parameters | None = None,
        *,
        sweep: Parameters | None = None,
        queries: Sequence[str] | None = None,
        jobs: int = 1,
        cluster: str | None = None,
        max_states: int | None = None,
        precision: float | None = None,
        verify: bool = False,
        seed: int | None = None,
        seconds: float | None = None,
        events: int | None = None,
    ) -> Results:
        """Answers the file's queries, or those named, with `params` in place of its parameters.

        `sweep` gives lists of values for parameters, and every combination is run. `precision` is the share of
        a value that an approximation aims to be within. With `verify`, each value gets a simulation beside it,
        which `seed`, `seconds` and `events` steer as they do `simulate`.
        """
        jobs = arguments.count(self._start, "jobs", jobs) if arguments.exceeds_one(jobs) else 1
        precision = arguments.share(self._start, "precision", precision)
        budget = self._budget(seed, seconds, events, None, jobs) if verify else None
        with self._guarded() as found:
            job = replace(self._job(params, sweep, queries, max_states), precision=precision)
            results, failures = self._solve(job, found, jobs, cluster)
            if budget and results.rows:
                results = _verified(job, results, failures, budget, seed, found)
            return _completed(results, failures)

    def query(self, text: str, params: Parameters | None = None) -> float | NDArray[np.float64]:
        """Answers one more query, written as it would be after `query name =`."""
        with self._guarded() as found:
            query = parse_query(source_from_text(text, "<query>"))
            results = _completed(*self._solve(replace(self._job(params), queries=(query,)), found))
        return results[query.name.id] if results.rows else np.zeros(0)

    def simulate(
        self,
        params: Parameters | None = None,
        *,
        sweep: Parameters | None = None,
        queries: Sequence[str] | None = None,
        seed: int | None = None,
        seconds: float | None = None,
        events: int | None = None,
        precision: float | None = None,
        jobs: int = 1,
    ) -> Results:
        """Estimates the same queries within some `seconds`, or, reproducibly, within a number of `events`.

        With a `precision`, such as 0.01, it stops once each error is at most that share of its value.
        """
        from mfqlang.study.simulation import simulate

        budget = self._budget(seed, seconds, events, precision, jobs)
        with self._guarded() as found:
            return _completed(*simulate(self._job(params, sweep, queries), budget, seed, found))

    def check(
        self,
        params: Parameters | None = None,
        *,
        sweep: Parameters | None = None,
        max_states: int | None = None,
    ) -> None:
        """Makes every check that needs no solve."""
        self._explain(self._job(params, sweep, None, max_states), describes_queues=False)

    def explain(
        self,
        params: Parameters | None = None,
        *,
        sweep: Parameters | None = None,
        queries: Sequence[str] | None = None,
        max_states: int | None = None,
    ) -> ExplanationText:
        """The text of `mfqc explain`: states, load and stability, and each query's method and cost."""
        return ExplanationText(explanation_text(self._explain(self._job(params, sweep, queries, max_states))))

    def _budget(
        self, seed: int | None, seconds: float | None, events: int | None, precision: float | None, jobs: int
    ) -> Budget:
        from mfqlang.simulate.budget import Budget

        arguments.check_seed(self._start, seed)
        events = arguments.count(self._start, "events", events) if events else None
        if seconds is None or events:
            seconds = limits.SIMULATION_SECONDS if precision is None else limits.PRECISION_SECONDS
        return Budget(
            arguments.duration(self._start, "seconds", seconds),
            events,
            arguments.share(self._start, "precision", precision),
            arguments.count(self._start, "jobs", jobs) if arguments.exceeds_one(jobs) else 1,
        )

    def _solve(
        self, job: Job, found: Warnings, jobs: int = 1, cluster: str | None = None
    ) -> tuple[Results, list[Diagnostic]]:
        runner = Runner(job, warnings=found)
        if not job.sweep:
            runner.session.setting({}).world.evaluate_everything()

        def each(tasks: list[Task]) -> Outcomes:
            optimizations = sum(
                isinstance(job.queries[item.query].value, tree.Optimization)
                for task in tasks
                for item in task
            )
            # A few optimizations are each shared among the processes, and many get a process each.
            is_shared = (
                not cluster and jobs > 1 and optimizations > 0 and min(optimizations, len(tasks)) < jobs
            )
            if is_shared:
                from mfqlang.study.parallel import spread_errands

                runner.session.optima.spread = partial(spread_errands, job, jobs)
            if is_shared or (not cluster and (jobs == 1 or len(tasks) < 2)):
                yield from runner.in_turn(tasks)
                return
            from mfqlang.study import parallel

            outcomes = (
                parallel.on_cluster(job, tasks, cluster)
                if cluster
                else parallel.in_processes(job, tasks, jobs)
            )
            with closing(outcomes):
                yield from tracked(outcomes, sum(map(len, tasks)), "values")

        return runner.study.run(each, found)

    def _explain(self, job: Job, describes_queues: bool = True) -> Explanation:
        with self._guarded() as found:
            plans: list[Step] = []
            runner = Runner(
                job, lambda: Planner(HintingSolver(found.setdefault, job.max_states), plans), warnings=found
            )
            facts = []
            # `explain` describes the first point of a sweep, and `check` goes through them all.
            points = runner.sweep[:1] if describes_queues else runner.sweep
            for changes in points:
                setting = runner.session.setting(changes)
                assert isinstance(setting.answer, Planner)
                setting.world.evaluate_everything()
                for name in setting.world.queue_names:
                    solver, model = setting.answer.solver, setting.world.queue(name).model
                    own = [query for query in job.queries if not query.queue or query.queue.id == name]
                    solver.asks_only_of_tails = asks_only_of_tails(own)
                    if describes_queues:
                        facts += (
                            network_facts(solver, model) if model.buffers else [queue_facts(solver, model)]
                        )
                    else:
                        for queue in lone_buffers(model) if model.buffers else [model]:
                            solver.facts(queue)
            return Explanation(
                tuple(facts),
                tuple(plan_queries(runner.session, job.queries, runner.sweep, plans, describes_queues)),
            )

    def _models(self, job: Job, found: Warnings) -> list[Model]:
        """All the file's models, at the first point of a sweep."""
        runner = Runner(job, warnings=found)
        world = runner.session.setting(runner.sweep[0]).world
        if not world.queue_names:
            raise error(self._start, "this file has no queue or network to draw")
        return [world.queue(name).model for name in world.queue_names]

    def _model(self, job: Job, name: str | None, found: Warnings) -> Model:
        """The one model that an export or a trace is about."""
        world = Runner(job, warnings=found).session.setting({}).world
        if name is None and len(world.queue_names) != 1:
            raise error(
                self._start, f"this file has {len(world.queue_names)} queues", "name one with `--queue`"
            )
        return world.queue(self._known(name or world.queue_names[0], world.queue_names, "queue")).model

    def _job(
        self,
        params: Parameters | None,
        sweep: Parameters | None = None,
        queries: Sequence[str] | None = None,
        max_states: int | None = None,
    ) -> Job:
        fixed, swept = (
            {self._known(name, self.parameters, "`param`"): value for name, value in (given or {}).items()}
            for given in (params, sweep)
        )
        if both := [name for name in fixed if name in swept]:
            raise error(self._start, f"`{both[0]}` is both set and swept")
        if isinstance(queries, str):
            queries = [queries]
        names = self.query_names if queries is None else queries
        known = dict.fromkeys(self.query_names)
        wanted = {self._known(name, known, "query") for name in names}
        overrides = {name: from_python(name, value, Site(self._start)) for name, value in fixed.items()}
        chosen = tuple(query for query in self._queries if query.name.id in wanted)
        if isinstance(max_states, float) and max_states == math.inf:
            max_states = sys.maxsize
        most = None if not max_states else arguments.count(self._start, "max_states", max_states)
        return Job(self._module, overrides, swept, chosen, most)

    def _known(self, name: str, known: Collection[str], what: str) -> str:
        name = unicodedata.normalize("NFKC", name)
        if name not in known:
            hint = did_you_mean(name, known) or f"it has {', '.join(known) or 'none'}"
            raise error(self._start, f"this file has no {what} `{name}`", hint)
        return name

    @contextmanager
    def _guarded(self) -> Iterator[Warnings]:
        """Collects warnings, and issues each once at the end."""
        found: Warnings = {}
        try:
            with room_to_recurse(self._start):
                yield found
        except KeyboardInterrupt as stop:
            keep(stop, kept(stop))  # so that it always has `results`
            raise
        finally:
            for text in briefly(found):
                warnings.warn(ModelWarning(text), stacklevel=4)


def _verified(
    job: Job, exact: Results, failures: list[Diagnostic], budget: Budget, seed: int | None, found: Warnings
) -> Results:
    try:
        from mfqlang.study.simulation import verified

        failed_points = {failure.point for failure in failures}
        return verified(
            replace(job, max_states=None, precision=None), exact, budget, seed, found, failed_points
        )
    except KeyboardInterrupt as stop:
        keep(stop, kept(stop) or exact)
        raise


def _completed(results: Results, failures: list[Diagnostic]) -> Results:
    if failures:
        raise ModelError(failures[0], tuple(failures[1:]), results if results.rows else None)
    return results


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
