"""The elaborated model: what `compile` turns into blocks, and what a simulation runs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from math import comb, inf, prod
from typing import Literal, NamedTuple

from mfqlang.ir.laws import AnyLaw
from mfqlang.ir.scalars import Array
from mfqlang.ir.site import Site
from mfqlang.ir.terms import Term, constant


class Label(NamedTuple):
    """The name of a state, an event or a regime."""

    name: str
    indices: tuple[int, ...] = ()

    def __str__(self) -> str:
        return self.name + "".join(f"[{index}]" for index in self.indices)

    def covers(self, other: Label) -> bool:
        """`packet` covers `packet[1]`."""
        return self.name == other.name and other.indices[: len(self.indices)] == self.indices


@dataclass(frozen=True, eq=False)
class Moves:
    """Transitions of one copy that emit the same events: many at fixed rates, or one at a term's."""

    origin: Array
    target: Array
    rate: Array | Term
    events: frozenset[Label]


@dataclass(frozen=True, eq=False)
class Timer:
    """`origin -> target after law`. It starts when `origin` is entered, and a move from there to itself leaves it."""

    origin: int
    target: int
    law: AnyLaw
    events: frozenset[Label]
    site: Site


@dataclass(frozen=True, eq=False)
class Check:
    """A `require` or `advise` that depends on the state. The message's terms show their values."""

    condition: Term
    message: tuple[str | Term, ...]
    is_advice: bool
    site: Site


@dataclass(frozen=True, eq=False)
class Recording:
    """What a `Trace` plays: each of the `values` for one `step`, again and again."""

    values: Array
    step: float


@dataclass(frozen=True, eq=False)
class Chain:
    """One copy of a source. `attributes[name][state]` is missing where it is 0."""

    name: str
    states: tuple[Label, ...]
    initial: Array
    attributes: dict[str, dict[int, float | Term]]
    moves: tuple[Moves, ...]
    events: frozenset[Label]
    checks: tuple[Check, ...]
    site: Site
    timers: tuple[Timer, ...] = ()
    # A `Clock` has one state and one timer, of its period. Terms read its time as the continuous leaf `Part.time_key`.
    is_clock: bool = False
    # The chain stands for a clock, as a `ring` of stages, or as a `line` whose last stage lasts for ever.
    staging: Literal["ring", "line"] | None = None
    # A `Trace` has one state and one timer, of its step. Terms read its rate as the leaf `Part.rate_key`.
    trace: Recording | None = None

    def times(self, copies: int) -> tuple[int, Chain]:
        """As a part of a source. The copies of a trace all play together, so they are one with larger values."""
        if self.trace and copies != 1:
            return 1, replace(self, trace=Recording(copies * self.trace.values, self.trace.step))
        return copies, self


@dataclass(frozen=True, eq=False)
class Source:
    """A superposition of chains, each in some number of copies."""

    copies: tuple[tuple[int, Chain], ...]


@dataclass(frozen=True, eq=False)
class Part:
    """Copies of one chain within the queue's source `source`. Its `number` is its place on a grid."""

    number: int
    source: str
    copies: int
    chain: Chain
    site: Site

    @property
    def time_key(self) -> str:
        return f"clock {self.number}"

    @property
    def rate_key(self) -> str:
        return f"trace {self.number}"

    @property
    def state_count(self) -> int:
        return comb(self.copies + len(self.chain.states) - 1, len(self.chain.states) - 1)


@dataclass(frozen=True, eq=False)
class Variable:
    """Its leaf is named `key`."""

    name: str
    low: int
    high: int
    initial: int
    site: Site

    @property
    def key(self) -> str:
        return f"var {self.name}"


class SourceEvent(NamedTuple):
    """An event that the transitions of one of the queue's sources emit."""

    source: str
    label: Label

    def matches(self, part: Part, events: frozenset[Label]) -> bool:
        return part.source == self.source and any(map(self.label.covers, events))


class LevelEvent(NamedTuple):
    """`empty`, `full` or `reach x`. In a network, `buffer` is the number of the buffer whose level it is."""

    level: float
    buffer: int | None = None


Event = SourceEvent | LevelEvent


@dataclass(frozen=True, eq=False)
class Jump:
    """`size` is a distribution or a number. Without a `color` it takes max(top, 1). `buffer` is as in `LevelEvent`."""

    is_down: bool
    size: Term
    color: Term | None
    site: Site
    buffer: int | None = None


@dataclass(frozen=True, eq=False)
class Handler:
    """Its trigger is an event, or the rate of its own clock.

    In a network, `owner` tells apart the buffers in which handlers are written, and is None for the network's own.
    Each owner answers an event by itself. `joined` has the places of other handlers whose work this one does too.
    """

    trigger: Event | Term
    condition: Term
    assignments: tuple[tuple[Variable, Term], ...]
    jump: Jump | None
    site: Site
    owner: int | None = None
    joined: tuple[Site, ...] = ()

    def terms(self) -> Iterator[Term]:
        if isinstance(self.trigger, Term):
            yield self.trigger
        yield self.condition
        yield from (value for _, value in self.assignments)
        if self.jump:
            yield self.jump.size
            if self.jump.color:
                yield self.jump.color


@dataclass(frozen=True, eq=False)
class Service:
    """First come, first served, in a discrete queue. `law` and `patience` are distributions or numbers."""

    law: Term
    servers: Term
    patience: Term
    site: Site

    def terms(self) -> Iterator[Term]:
        yield from (self.law, self.servers, self.patience)


@dataclass(frozen=True, eq=False)
class Buffer:
    """One buffer of a network. Its `number` is its place in `Model.buffers`, and its level is the leaf `key`.

    Its flows read only levels and the environment. Under `slices`, all terms already read its slice's midpoint.
    """

    number: int
    name: str
    capacity: float
    inflow: Term
    outflow: Term
    start_level: AnyLaw
    site: Site
    slices: int = 0
    sites: dict[str, Site] = field(default_factory=dict)

    @property
    def key(self) -> str:
        return f"level {self.number}"

    def flow_key(self, flow: str) -> str:
        """The leaf by which a measure reads its `inflow`, `outflow` or `drift`."""
        return f"{flow} {self.number}"


@dataclass(frozen=True, eq=False)
class Model:
    """One queue, or one network. Under `slices`, its terms read the slice's midpoint outside comparisons.

    `colors` is 0 for an uncolored queue. `start_given` is None for the sources' initial states, and
    otherwise the condition on their stationary law. `sites` has the place of each setting, by keyword.

    A network has `buffers`. Its own capacity, flows and start level are then unused, and all the sources,
    variables and handlers of its buffers are its own.
    """

    name: str
    site: Site
    sites: dict[str, Site]
    is_discrete: bool
    parts: tuple[Part, ...]
    variables: tuple[Variable, ...]
    capacity: float
    slices: int
    inflow: Term
    outflow: Term
    variance: Term
    flow_color: Term
    colors: int
    color_names: tuple[str, ...]
    absorbs_below: Term
    absorbs_above: Term
    is_ito: bool
    start_level: AnyLaw
    start_given: Term | None
    handlers: tuple[Handler, ...]
    checks: tuple[Check, ...]
    # The ends of the slices, if they are uneven.
    borders: tuple[float, ...] = ()
    service: Service | None = None
    buffers: tuple[Buffer, ...] = ()
    # Whether any color may go on top of any other.
    is_unordered: bool = False

    @classmethod
    def of_sources(cls, name: str, site: Site, parts: tuple[Part, ...]) -> Model:
        """Sources alone, with a level that nothing moves."""
        zero, never = constant(0.0, site), constant(False, site)
        return cls(
            name=name,
            site=site,
            sites={},
            is_discrete=False,
            parts=parts,
            variables=(),
            capacity=inf,
            slices=0,
            inflow=zero,
            outflow=zero,
            variance=zero,
            flow_color=zero,
            colors=0,
            color_names=(),
            absorbs_below=never,
            absorbs_above=never,
            is_ito=False,
            start_level=0.0,
            start_given=None,
            handlers=(),
            checks=(),
        )

    def terms(self) -> Iterator[Term]:
        """Every term that shapes the dynamics."""
        yield from (self.inflow, self.outflow, self.variance, self.flow_color)
        for buffer in self.buffers:
            yield from (buffer.inflow, buffer.outflow)
        for part in self.parts:
            yield from (moves.rate for moves in part.chain.moves if isinstance(moves.rate, Term))
        for handler in self.handlers:
            yield from handler.terms()
        if self.service:
            yield from self.service.terms()

    @property
    def state_count(self) -> int:
        """The states of the environment: of all its sources and variables together."""
        counts = [part.state_count for part in self.parts]
        return prod([*counts, *(variable.high - variable.low + 1 for variable in self.variables)])

    @property
    def traces(self) -> list[tuple[Part, Recording]]:
        return [(part, part.chain.trace) for part in self.parts if part.chain.trace]

    def refuse_traces(self) -> None:
        """For all that works on matrices."""
        for part, _ in self.traces:
            raise part.site.error(
                f"`{part.source}` is a `Trace`, which is data to replay, and has no matrices to solve or export",
                "run `mfqc simulate`, which is exact if nothing else is random; or make a Markov source of the"
                " data with `mfqc fit`",
            )

    def color_name(self, color: int) -> str:
        return self.color_names[color - 1] if 0 < color <= len(self.color_names) else str(color)
