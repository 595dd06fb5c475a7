"""One run of a program, described so that another process can take a share of it."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from mfqlang.diagnostics import Diagnostic, Span, error
from mfqlang.elaborate.declarations.imports import Module
from mfqlang.elaborate.eval.values import Value
from mfqlang.ir.measure import Answerer
from mfqlang.ir.site import Site
from mfqlang.progress import tracked
from mfqlang.query.exact import ExactSolver
from mfqlang.solve.blocks import SolveError
from mfqlang.study.hints import HintingSolver
from mfqlang.study.session import Session
from mfqlang.study.sweep import sweep_points
from mfqlang.study.tasks import Outcome, Outcomes, Study, Task
from mfqlang.syntax import tree

# Thirty of Python's frames for each of the `limits.RECURSION` calls that a model may nest.
_PYTHON_FRAMES = 60_000


@dataclass(frozen=True, eq=False)
class Job:
    """What to run: a file, its parameter values, a sweep and the chosen queries. It can be pickled."""

    module: Module
    overrides: Mapping[str, Value]
    sweep: Mapping[str, Any]
    queries: tuple[tree.Query, ...]
    max_states: int | None
    precision: float | None = None

    @property
    def start(self) -> Span:
        return Span(self.module.file.source, 0, 0)


@contextmanager
def room_to_recurse(place: Span) -> Iterator[None]:
    """Lets the language's own limit on recursion be the one that is met, and gives stray faults a place."""
    frames = sys.getrecursionlimit()
    sys.setrecursionlimit(max(frames, _PYTHON_FRAMES))
    try:
        yield
    except RecursionError:
        raise error(place, "an expression in this file nests too deep") from None
    except SolveError as problem:
        raise error(place, f"this can't be computed: {problem}") from None
    finally:
        sys.setrecursionlimit(frames)


@dataclass(eq=False)
class Runner:
    """A job's session and study. Its measures are answered exactly, unless `new_answerer` is given."""

    job: Job
    new_answerer: Callable[[], Answerer] | None = None
    keeps_going: bool = False
    warnings: dict[Diagnostic, None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        job = self.job
        self.session = Session(
            job.module,
            job.overrides,
            self.new_answerer or self.new_solver,
            self.warnings.setdefault,
            self.warnings,
        )
        self.sweep = (
            sweep_points(job.sweep, self.session.setting({}).world, Site(job.start)) if job.sweep else [{}]
        )
        self.study = Study(self.session, job.queries, self.sweep, self.keeps_going)

    def new_solver(self) -> ExactSolver:
        return HintingSolver(self.warnings.setdefault, self.job.max_states, self.job.precision)

    def perform(self, task: Task) -> Iterator[Outcome]:
        known = len(self.warnings)
        with room_to_recurse(self.job.start):
            for outcome in self.study.perform(task):
                if len(self.warnings) > known:
                    outcome.warnings, known = list(self.warnings)[known:], len(self.warnings)
                yield outcome

    def in_turn(self, tasks: list[Task]) -> Outcomes:
        for task in tracked(tasks, len(tasks), "points"):
            yield from self.perform(task)
