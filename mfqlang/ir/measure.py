"""A measure: what a query asks of a model, in a form that a solver or a simulation can answer."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from mfqlang.ir import terms
from mfqlang.ir.distributions import Concentrated
from mfqlang.ir.laws import AnyLaw
from mfqlang.ir.model import Event, Model
from mfqlang.ir.scalars import Estimate, reported_error, show
from mfqlang.ir.shared_events import answering_together
from mfqlang.ir.site import Site
from mfqlang.ir.terms import Term
from mfqlang.ir.vocabulary import PASSAGE, QUANTITIES, TAILS, QuantityWord

Horizon = AnyLaw | Concentrated


@dataclass(frozen=True)
class Passage:
    """The first time that `goal` holds, as the time of a measure."""

    goal: Term


class Quantity(NamedTuple):
    """A random quantity besides the state, such as `time_to` 20, `amount` 2 or `busy.lost` 1 (a spell)."""

    name: str
    argument: float | None = None

    @property
    def key(self) -> str:
        """The name of its leaf."""
        return f"quantity {self.name}" + ("" if self.argument is None else f" {self.argument!r}")

    @property
    def word(self) -> QuantityWord:
        return PASSAGE if self.name == "passage" else QUANTITIES[self.name]

    @property
    def family(self) -> str:
        """Quantities of one family have a joint law."""
        family = self.word.family
        return str(self) if family == "time_to" else family

    def __str__(self) -> str:
        if self.name == "passage":
            return "time_to(...)"
        if self.argument is None:
            return self.name
        return (
            f"{self.name}[{show(self.argument)}]"
            if "." in self.name
            else f"{self.name}({show(self.argument)})"
        )


def quantities_in(*used: Term | None) -> list[Quantity]:
    keys = sorted({key for term in used if term for key in term.reads if key.startswith("quantity ")})
    return [Quantity(name, *map(float, argument)) for _, name, *argument in map(str.split, keys)]


@dataclass(frozen=True, eq=False)
class Measure:
    """`kind` is the measure's name. `given` is the condition after `given`, or after a frequency's `when`.

    `argument` is a quantile's p or a density's x. `event` is a frequency's, or what follows `seen by`.
    A term with op `race` compares a time with an independent distribution.

    `goals` are the conditions of its `time_to(cond)`s, and the k-th has the leaf `Quantity("passage", k)`.
    At a `Passage`, a term with op `before` reads the state before the event that ends it.
    The kind `integral` is the mean of the subject's total up to `time`, with the discount `argument`.
    The kind `effective_bandwidth` has a source's rate as its subject, and θ as its `argument`.

    In a network, `buffer` is the number of the buffer whose loss, throughput, delay, periods or customers are meant.
    """

    kind: str
    site: Site
    subject: Term | None = None
    given: Term | None = None
    argument: float = 0.0
    event: Event | None = None
    time: Horizon | Passage | None = None
    goals: tuple[Term, ...] = ()
    buffer: int | None = None

    @property
    def terms(self) -> list[Term]:
        return [term for term in (self.subject, self.given) if term]

    @property
    def horizon(self) -> Horizon:
        """Its time, for a caller who knows that there is one, and that it is no passage."""
        assert self.time is not None and not isinstance(self.time, Passage)
        return self.time

    @property
    def all_terms(self) -> list[Term]:
        """Its terms, and the conditions of its passages."""
        return [*self.terms, *self.goals, *([self.time.goal] if isinstance(self.time, Passage) else [])]

    @property
    def is_of_the_tail(self) -> bool:
        return self.kind in TAILS

    @property
    def reads_state(self) -> bool:
        return any(not key.startswith("quantity ") for term in self.terms for key in term.reads)

    def is_smooth_in(self, quantity: Quantity) -> bool:
        """Whether it uses the quantity outside comparisons."""
        return any(quantity.key in term.smooth for term in self.terms)

    def with_replaced(self, replacements: dict[Term, Term]) -> Measure:
        return self.with_each_term(lambda term: terms.substituted(term, replacements))

    def with_each_term(self, change: Callable[[Term], Term]) -> Measure:
        subject, given = (term and change(term) for term in (self.subject, self.given))
        time = Passage(change(self.time.goal)) if isinstance(self.time, Passage) else self.time
        return replace(self, subject=subject, given=given, time=time, goals=tuple(map(change, self.goals)))

    @property
    def quantities(self) -> list[Quantity]:
        return quantities_in(self.subject, self.given)

    @property
    def family(self) -> str:
        """`state`, `delay`, `busy`, `idle`, `passage`, `customer`, or one `time_to(x)`."""
        return next((quantity.family for quantity in self.quantities), "state")


Answerer = Callable[[Model, Measure], float]


def features(model: Model, measure: Measure) -> dict[str, str]:
    """What a method must know of to take this measure, each with its words for a message."""
    found = {
        "integral": (measure.kind == "integral", "an `integral`"),
        "passage": (bool(measure.goals) or isinstance(measure.time, Passage), "this passage"),
        "customer": (measure.family == "customer", "a customer's `wait` or `sojourn`"),
        "service": (model.service is not None, "a queue with `service`"),
        "unordered": (model.is_unordered, "unordered colors"),
        "network": (bool(model.buffers), "a network"),
        "shared event": (
            bool(model.buffers) and any(answering_together(model.handlers, model.parts)),
            "an event that several buffers answer",
        ),
    }
    return {name: words for name, (is_used, words) in found.items() if is_used}


def instead_of_delay(model: Model) -> str | None:
    """The hint for a queue whose jumps or colors leave it without a `delay`."""
    if not any(handler.jump and not handler.jump.is_down for handler in model.handlers):
        return None
    if model.colors:
        return "ask for a job's `sojourn`"
    return f"ask for a {'customer' if model.is_discrete else 'job'}'s `wait` or `sojourn`"


def estimates_in(measure: Measure) -> list[Term]:
    nodes = terms.walk(measure.all_terms)
    return [node for node in nodes if node.op == "constant" and isinstance(node.data, Estimate)]


def _ends(value: float, low: float = -math.inf, high: float = math.inf) -> list[float]:
    """The ends of an estimate's bound, kept strictly between `low` and `high`."""
    error = reported_error(value) or 0.0
    return [
        value - error if value - error > low else low + (value - low) / 1000,
        value + error if value + error < high else high - (high - value) / 1000,
    ]


def at_the_ends(measure: Measure) -> Iterator[list[Measure]]:
    """For each estimate in the measure: the measure with that estimate at each end of its bound."""
    for node in estimates_in(measure):
        if math.isinf(reported_error(node.data) or 0.0):
            raise node.site.error("this number has no bound on its error, so a measure can't use it")
        yield [measure.with_replaced({node: terms.constant(end, node.site)}) for end in _ends(node.data)]
    if isinstance(measure.time, Estimate):
        yield [replace(measure, time=end) for end in _ends(measure.time, 0.0)]
    if isinstance(measure.argument, Estimate):
        allowed = (0.0, 1.0) if measure.kind == "quantile" else (0.0,) if measure.kind == "integral" else ()
        yield [replace(measure, argument=end) for end in _ends(measure.argument, *allowed)]
