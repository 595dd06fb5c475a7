"""What the user asks to have fitted, checked before any data are read."""

from __future__ import annotations

import math
import unicodedata
from dataclasses import dataclass
from typing import Literal

from mfqlang.diagnostics import ModelError
from mfqlang.syntax import parse, source_from_text

Kind = Literal["rates", "arrivals", "law"]
# A period of 1 and a step of 0.0416667 are meant as 24 steps.
_PERIOD_TOLERANCE = 1e-4


class BadRequest(Exception):
    """Options that make no sense, whatever the data."""


@dataclass(frozen=True)
class Request:
    """The options of one fit. Messages spell them as flags if they came from the command line."""

    step: float | None
    period: float | None
    arrivals: bool
    law: bool
    states: int | None
    name: str
    is_command: bool = False
    is_in_seconds: bool = False

    @property
    def kind(self) -> Kind:
        return "arrivals" if self.arrivals else "law" if self.law else "rates"

    def spelt(self, option: str, value: object = None) -> str:
        if isinstance(value, float):
            value = f"{value:.12g}"
        if self.is_command:
            return f"--{option}" if value is None else f"--{option} {value}"
        if value is None:
            return f"{option}=True" if option in ("arrivals", "law") else option
        return f"{option}={value}"

    def __str__(self) -> str:
        """The options that bear on the numbers."""
        given = [self.spelt(self.kind)] if self.kind != "rates" else []
        numbers = {"step": self.step, "period": self.period, "states": self.states}
        given += [self.spelt(option, value) for option, value in numbers.items() if value is not None]
        return (" " if self.is_command else ", ").join(given)

    @property
    def period_steps(self) -> int | None:
        return round(self.period / self.step) if self.period and self.step else None

    def check(self) -> None:
        self._check_kind()
        for option, value in (("step", self.step), ("period", self.period)):
            if value is not None and not 0 < value < math.inf:
                raise BadRequest(f"`{self.spelt(option)}` must be a finite number above 0, not {value:g}")
        if self.step and self.period:
            self._check_period(self.period / self.step)
        if not _is_name(self.name):
            raise BadRequest(
                f"`{self.name}` can't be a name in a model; use letters, digits and `_`, and no keyword"
            )

    def _check_kind(self) -> None:
        chosen = {"step": self.step is not None, "arrivals": self.arrivals, "law": self.law}
        given = [f"`{self.spelt(option)}`" for option, is_given in chosen.items() if is_given]
        choice = (
            f"`{self.spelt('step', 'H')}` for rates that each hold for a time H, "
            f"`{self.spelt('arrivals')}` for the times of events, or `{self.spelt('law')}` for sizes or durations"
        )
        if len(given) > 1:
            raise BadRequest(f"{' and '.join(given)} don't go together; give only {choice}")
        if self.period is not None and self.step is None:
            raise BadRequest(
                f"`{self.spelt('period')}` is the cycle of a list of rates, so it goes only with `{self.spelt('step')}`"
            )
        if not given:
            raise BadRequest(f"say what the data are: {choice}")

    def _check_period(self, steps: float) -> None:
        if not (1.5 < steps < math.inf and math.isclose(steps, round(steps), rel_tol=_PERIOD_TOLERANCE)):
            raise BadRequest(
                f"`{self.spelt('period', self.period)}` is {steps:.6g} steps of {self.step:g}, but a cycle must be "
                "a whole number of steps, 2 or more; give the step and the period in the same unit of time"
            )


def _is_name(text: str) -> bool:
    if not (isinstance(text, str) and text.isidentifier() and unicodedata.is_normalized("NFKC", text)):
        return False
    try:
        parse(source_from_text(f"let {text} = 1", "<name>"))
    except ModelError:
        return False
    return True
