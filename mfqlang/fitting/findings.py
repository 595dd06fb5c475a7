"""What a fitter returns: a definition in the language, and the data's figures beside the model's."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Statistic:
    """One figure, such as the mean or the autocorrelation at some lag."""

    name: str
    data: float
    model: float
    lag: float | None = None


@dataclass(frozen=True)
class Trial:
    """One queue, fed once by the data and once by the model as it is written.

    `measure` names a share between 0 and 1, such as "loss" or "unmet". `load` is what is offered over what can be
    served, and `buffer` is in the data's own units. Below `floor`, the data are too few to confirm the share.
    """

    measure: str
    load: float
    buffer: float
    data: float
    model: float
    floor: float


@dataclass(frozen=True)
class Findings:
    """`definition` is the commented text that defines the fit, with its imports.

    `summary` says in a few words what was fitted, `queue` says in a sentence or two what the trials feed, and `cautions`
    are warnings about the data that only the fitter can see.
    """

    definition: str
    summary: str
    states: int
    statistics: tuple[Statistic, ...]
    queue: str
    trials: tuple[Trial, ...]
    cautions: tuple[str, ...] = ()
