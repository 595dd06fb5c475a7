"""A refinement replaces one feature of a model by something that the exact methods can do, ever more finely."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cache
from importlib import import_module
from typing import NamedTuple

from mfqlang.diagnostics import ModelError
from mfqlang.query.method import Question

# Each rung applies, in this order, all that concern the question.
REFINEMENTS: list[str] = [
    # These two come first: they survey the true model, so that all rungs share one mesh or cut.
    "mfqlang.query.refine.smooth.Slices",
    "mfqlang.query.refine.unbounded.Cuts",
    "mfqlang.query.refine.timers.Timers",
    "mfqlang.query.refine.services.Services",
    "mfqlang.query.refine.clocks.Clocks",
    "mfqlang.query.refine.general.GeneralLaws",
]
# A law's stand-in is a dense matrix of at most this order.
_MOST_PHASES = 3000
# The share by which a twin's constants are moved.
NUDGE = 0.02


class TooFine(Exception):
    """A rung can't be built at this fineness, so the ladder ends below it."""


def admit_phases(count: float) -> None:
    if count > _MOST_PHASES:
        raise TooFine


class Twin(NamedTuple):
    """A question with its constants moved by `NUDGE`. Each becomes `stages_each * k` stages on a rung."""

    question: Question
    stages_each: int


class Refinement(ABC):
    """`name` is what `explain` calls it. `keeps_load` says that every rung has the true mean flows."""

    name: str
    keeps_load = False

    @abstractmethod
    def concerns(self, question: Question) -> bool:
        """Told quickly, without compiling the model. It must be false for the refinement's own rungs."""

    def refusal(self, question: Question) -> ModelError | None:
        return None

    def instability(self, question: Question) -> ModelError | None:
        """Why the long run that the question needs does not exist, if the rungs can't show it."""
        return None

    def nudged(self, question: Question) -> Twin | None:
        """With a twin, the error covers a point mass that lies just on the edge of the question."""
        return None

    def known_value(self, question: Question) -> float | None:
        """The answer, if the ladder can't show it: a moment that is infinite is finite on every rung."""
        return None

    def unseen_error(self, question: Question, finest: Question, k: int, value: float) -> float:
        """What the value may miss by although the rungs agree. `finest` is the last rung, of the fineness k."""
        return 0.0

    @abstractmethod
    def powers(self, question: Question) -> tuple[float, ...]:
        """The first powers of 1/k in a rung's error, in rising order. There are none if it falls faster than any."""

    @abstractmethod
    def rung(self, question: Question, k: int) -> Question:
        """The question with this feature replaced, at the fineness k = 1, 2, 3, 4, 6, 8, 12, ...

        Measures share a rung's solves only if they get the same `Model` object, which `question.solver.kept` gives.
        """


@cache
def _loaded(path: str) -> Refinement:
    module, _, name = path.rpartition(".")
    refinement: Refinement = getattr(import_module(module), name)()
    return refinement


def refinements_of(question: Question) -> list[Refinement]:
    return [refinement for refinement in map(_loaded, REFINEMENTS) if refinement.concerns(question)]


def rung(question: Question, k: int, refinements: list[Refinement] | None = None) -> Question:
    for refinement in refinements or refinements_of(question):
        question = refinement.rung(question, k)
    return question
