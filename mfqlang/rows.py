"""What a run produces, as plain records: the values of queries, and sample paths."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    Array = NDArray[np.float64]

Label = float | bool | str


class Simulated(NamedTuple):
    """An estimate beside an exact value. `error` is the half-width of its 95% interval."""

    value: float
    error: float
    agrees: bool


class Incomplete(NamedTuple):
    """Of a run's `points`, only `finished` have all their values."""

    finished: int
    points: int

    def __str__(self) -> str:
        return f"{self.finished} of {self.points} points"


@dataclass(frozen=True)
class Row:
    """One value of a query. `at` holds its swept parameters and `for` names, slowest first."""

    query: str
    at: dict[str, Label]
    value: float
    error: float | None = None
    simulated: Simulated | None = field(default=None, repr=False)


def label_text(value: Label) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.12g}" if isinstance(value, float) else value


def point_text(at: Mapping[str, Label]) -> str:
    return ", ".join(f"{name} = {label_text(value)}" for name, value in at.items())


@dataclass(frozen=True)
class Trace:
    """The level runs straight between rows, and a jump has two rows at one time.

    `colors` holds each color's amount, from the bottom up, and `state` the variables and the sources' counts.
    In a network, `buffers` holds each buffer's level, and `level` is their sum.
    """

    time: Array
    level: Array
    colors: dict[str, Array]
    state: dict[str, Array]
    buffers: dict[str, Array] = field(default_factory=dict)
