"""Keeps the solver's hints from pointing to a simulation that would refuse the question too."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from mfqlang.compile.long_run import Unstable
from mfqlang.diagnostics import ModelError
from mfqlang.ir import terms
from mfqlang.ir.measure import Measure
from mfqlang.ir.model import Model
from mfqlang.query.exact import ExactSolver, Planned
from mfqlang.query.method import Facts
from mfqlang.study.stability import Loads

_ADVICE = re.compile(r"[,;] or run `mfqc simulate`|^`mfqc simulate` [^;]*;? ?")


@contextmanager
def true_hints(model: Model | None, measure: Measure | None = None) -> Iterator[None]:
    """Without a model, nothing in the block can be simulated."""
    try:
        yield
    except ModelError as problem:
        hint = problem.diagnostic.hint or ""
        if "`mfqc simulate`" in hint:
            from mfqlang.simulate.refusals import can_simulate

            if not (
                model
                and can_simulate(
                    model, measure or Measure("mean", model.site, terms.leaf("level", model.site))
                )
            ):
                problem.diagnostic = replace(problem.diagnostic, hint=_ADVICE.sub("", hint) or None)
                problem.args = (problem.diagnostic, *problem.args[1:])
        raise


def is_left_to_simulation(problem: ModelError) -> bool:
    return not isinstance(problem, Unstable) and "`mfqc simulate`" in (problem.diagnostic.hint or "")


@contextmanager
def _instability_first(model: Model, measure: Measure) -> Iterator[None]:
    """A simulation has no long run to estimate either, if a buffer of the network grows without bound."""
    try:
        yield
    except ModelError as problem:
        is_of_paths = measure.time is not None or bool(measure.goals) or measure.kind == "integral"
        if model.buffers and is_left_to_simulation(problem) and not is_of_paths:
            Loads(model).require_stable()
        raise


class HintingSolver(ExactSolver):
    def __call__(self, model: Model, measure: Measure) -> float:
        with true_hints(model, measure), _instability_first(model, measure):
            return super().__call__(model, measure)

    def check(self, model: Model, measure: Measure) -> Planned:
        with true_hints(model, measure), _instability_first(model, measure):
            return super().check(model, measure)

    def facts(self, model: Model) -> Facts | None:
        with true_hints(model):
            return super().facts(model)
