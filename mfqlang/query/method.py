"""What a method of solution declares about itself. `methods.py` lists the methods, and picks among them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import NamedTuple, Protocol, TypeVar

from mfqlang.diagnostics import ModelError
from mfqlang.ir.measure import Measure
from mfqlang.ir.model import Model
from mfqlang.query.costs.estimate import Estimate
from mfqlang.query.laws.analysis import Analysis, LevelAnalysis, Warn

Kept = TypeVar("Kept")
Facts = list[tuple[str, str]]
SIMULATE = "`mfqc simulate` can estimate it"


class Declined(Exception):
    """A plan's `answer` raises this to leave the question to the next method in the list."""


class Solver(Protocol):
    """What all the questions at one set of parameter values share."""

    warn: Warn
    # The share of a value that the user allows an approximation to miss by, if they said.
    precision: float | None

    def estimate(self, model: Model, measure: Measure) -> Estimate:
        """What another question would take."""

    def check(self, model: Model, measure: Measure) -> object:
        """Makes the refusals of another question that need no solve."""

    def facts(self, model: Model) -> Facts | None:
        """Checks another model."""

    def analysis(self, model: Model) -> Analysis:
        """The model compiled to blocks, with the solves made so far."""

    def kept(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """Something that later questions may need again. If it is large, its `footprint` counts its numbers."""

    def __call__(self, model: Model, measure: Measure) -> float:
        """The answer to another question."""


class Question(NamedTuple):
    model: Model
    measure: Measure
    solver: Solver

    @property
    def analysis(self) -> Analysis:
        return self.solver.analysis(self.model)

    @property
    def levels(self) -> LevelAnalysis:
        """The analysis of a model that has no colors."""
        analysis = self.analysis
        assert isinstance(analysis, LevelAnalysis)
        return analysis

    @property
    def states(self) -> int:
        return self.analysis.table.environment.size


class Plan(NamedTuple):
    """`solves` tells `explain` how many solves `answer` will make, on how many `states`.

    `check_form` makes those refusals of `answer` that follow from the measure's form. `check` calls it in its place.
    """

    solves: str
    states: int
    answer: Callable[[], float]
    check_form: Callable[[], None]


class Method(ABC):
    """`name` is what `explain` prints. It stands in the manual with `scope`, which says what the method is
    for, and `accuracy`."""

    name: str
    scope: str
    accuracy: str
    # No later method knows of the features that this one is for, so none may take what it refuses.
    has_last_word = False
    # Which of `ir.measure.features` it takes: "passage", "integral", "customer", "service", "network" or "unordered".
    knows: frozenset[str] = frozenset()

    @abstractmethod
    def concerns(self, question: Question) -> bool:
        """Whether the question is of this method's kind. It should be told without compiling the model."""

    def refusal(self, question: Question) -> ModelError | None:
        """Why the method can't take a question of its kind, with a way forward. A later method may still take it."""
        return None

    def is_trifling(self, question: Question) -> bool:
        """Whether the answer is so cheap that `run` need not estimate its cost."""
        return False

    def facts(self, question: Question) -> Facts | None:
        """What `explain` says of the model, if the method checks it without compiling it to blocks."""
        return None

    @abstractmethod
    def cost(self, question: Question) -> Estimate:
        """Memory and time, found without solving."""

    @abstractmethod
    def plan(self, question: Question) -> Plan:
        """Refuses a model that has no answer by any method, such as an unstable one. It leaves the work to the plan."""
