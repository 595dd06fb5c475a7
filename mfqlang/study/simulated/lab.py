"""What the designs of one simulation share: their budget, and the sessions in which their points are tried."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from mfqlang.diagnostics import Diagnostic, ModelError, Unstable
from mfqlang.elaborate.eval.values import Value
from mfqlang.ir.measure import Answerer, Measure
from mfqlang.ir.model import Model
from mfqlang.simulate.budget import Budget
from mfqlang.simulate.refusals import is_replayed
from mfqlang.study.bindings import Bindings, bindings_key
from mfqlang.study.design.optimize import Optimum
from mfqlang.study.design.queries import Asked
from mfqlang.study.hints import HintingSolver
from mfqlang.study.runner import Job
from mfqlang.study.session import Session
from mfqlang.syntax import tree

if TYPE_CHECKING:
    from mfqlang.simulate.paired.bench import Bench

# The solver says whether a point is unstable, if the model has at most this many states.
_MOST_STATES_TO_CHECK = 20_000


class Noise(Exception):
    """A measure has only an estimate, where an exact replay was wanted."""


@dataclass(eq=False)
class Lab:
    """`budget` is for each design. A rehearsal has none, and finds the designs that will need one."""

    job: Job
    budget: Budget | None = None
    seed: int = 0
    # For `--verify`: the arguments that the exact search found.
    exact: Callable[[Asked], dict[str, float]] | None = None
    found: dict[Hashable, Optimum] = field(default_factory=dict)
    # `doubts` are the warnings of the designs themselves, which outlast one try at a precision.
    warnings: dict[Diagnostic, None] = field(default_factory=dict)
    doubts: dict[Diagnostic, None] = field(default_factory=dict)
    # The number of designs that meet noise, and whether they do so in a network.
    noisy: int = 0
    loops: set[bool] = field(default_factory=set)
    refusals: list[Diagnostic] = field(default_factory=list)
    allows_noise: bool = True

    def warn(self, warning: Diagnostic) -> None:
        self.warnings[warning] = self.doubts[warning] = None

    @contextmanager
    def allowing_noise(self, allows: bool) -> Iterator[None]:
        before, self.allows_noise = self.allows_noise, allows
        try:
            yield
        finally:
            self.allows_noise = before

    def guarded(self, new_answerer: Callable[[], Answerer]) -> Callable[[], Answerer]:
        return lambda: _Guarded(self, new_answerer())

    def refusal(self, problem: ModelError) -> ModelError:
        self.refusals.append(problem.diagnostic)
        return problem


class _Guarded:
    """An answerer that raises `Noise` in place of an estimate, while the lab allows none."""

    def __init__(self, lab: Lab, answer: Answerer) -> None:
        self._lab, self.inner = lab, answer

    def __getattr__(self, name: str) -> Any:
        return getattr(self.inner, name)

    def __call__(self, model: Model, measure: Measure) -> float:
        if not (self._lab.allows_noise or is_replayed(model, measure)):
            self._lab.loops.add(bool(model.buffers))
            raise Noise
        return self.inner(model, measure)


class _IfStable:
    """Paths can't show that a point is unstable, so the solver is asked first, where it can tell."""

    def __init__(self, bench: Bench) -> None:
        self._bench, self._is_checked = bench, set[str]()

    def __call__(self, model: Model, measure: Measure) -> float:
        capacities = [buffer.capacity for buffer in model.buffers] or [model.capacity]
        is_long_run = measure.time is None and not measure.goals and not measure.family.startswith("time_to")
        if is_long_run and math.inf in capacities and model.name not in self._is_checked:
            try:
                HintingSolver(lambda _: None, _MOST_STATES_TO_CHECK).check(model, measure)
            except Unstable:
                raise
            except ModelError:
                pass
            self._is_checked.add(model.name)
        return self._bench(model, measure)


class BenchSession(Session):
    """Its measures are the bench's, at whatever level that now has. `parts` are all that is asked of each point."""

    def __init__(self, lab: Lab, bench: Bench, parts: Sequence[tree.Expr]) -> None:
        issued: dict[Diagnostic, None] = {}
        answerer = lab.guarded(lambda: _IfStable(bench))
        super().__init__(lab.job.module, lab.job.overrides, answerer, issued.setdefault, issued)
        self.bench, self.parts, self._rehearsed = bench, parts, set[Hashable]()

    def evaluate(self, expression: tree.Expr, query: tree.Query, changes: Bindings, point: Bindings) -> Value:
        if expression in self.parts and (key := bindings_key(changes | point)) not in self._rehearsed:
            self._rehearsed.add(key)
            for part in self.parts:
                with self.bench.rehearsing(), suppress(ModelError):
                    self._afresh(part, query, changes, point)
        return self._afresh(expression, query, changes, point)

    def _afresh(self, expression: tree.Expr, query: tree.Query, changes: Bindings, point: Bindings) -> Value:
        """The values of earlier queries may be those of another level."""
        varied = {name: value for name, value in point.items() if name in self.parameters}
        self.setting(changes | varied).values.clear()
        return super().evaluate(expression, query, changes, point)
