"""The numbers to be fitted, and the checks that they pass first."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mfqlang.arguments import ArgumentError
from mfqlang.diagnostics import Diagnostic, SourceFile, Span
from mfqlang.fitting.request import Request
from mfqlang.ir.scalars import Array

FEWEST_SAMPLES = 30
FEWEST_PERIODS = 3
NOUNS = {"rates": "rates", "arrivals": "times", "law": "values"}
# Values that differ by less than this share of their size differ only by rounding.
_ROUNDING = 1e-12
# Fitters take third moments, which must neither overflow nor vanish.
_LARGEST_SCALE = 1e30


class WholeData(Span):
    """The place of a message about data. It has no line, since the message names the cell."""

    @classmethod
    def named(cls, origin: str) -> WholeData:
        return cls(SourceFile(origin, ""), 0, 0)

    def __str__(self) -> str:
        return self.file.name


def refusal(origin: str, message: str, hint: str | None = None) -> ArgumentError:
    return ArgumentError(Diagnostic(WholeData.named(origin), message, hint))


@dataclass(frozen=True)
class Samples:
    """`origin` names the data in messages, and `title` in the library. `place(i)` says where `values[i]` stands.

    If the data are dates or times of day, `is_time` is true and the values are seconds. `doubts` are the
    warnings from reading them.
    """

    values: Array
    origin: str
    title: str
    place: Callable[[int], str]
    is_time: bool = False
    doubts: tuple[Diagnostic, ...] = ()

    def check(self, request: Request) -> None:
        self._refuse_any(~np.isfinite(self.values), "missing or infinite", _gap_hint(request))
        if request.kind == "arrivals":
            self._check_order(request)
        else:
            self._check_amounts(request)
        self._check_count(request)
        self._check_spread(request)

    def _refuse_any(self, is_wrong: np.typing.NDArray[np.bool_], what: str, hint: str) -> None:
        if len(wrong := np.flatnonzero(is_wrong)):
            value = self.values[wrong[0]]
            found = "missing" if np.isnan(value) else f"{value:g}"
            count = f"{len(wrong):,} values are {what}" if len(wrong) > 1 else None
            first = f"the value at {self.place(int(wrong[0]))} is {found}"
            raise refusal(self.origin, f"{first}; in all, {count}" if count else first, hint)

    def _check_order(self, request: Request) -> None:
        if len(falls := np.flatnonzero(self.values[1:] < self.values[:-1])):
            later = int(falls[0]) + 1
            early = self.values[later - 1] - self.values[later]
            raise refusal(
                self.origin,
                f"the times must be in order, but the one at {self.place(later)} is "
                f"{early:g}{' s' if self.is_time else ''} earlier than the one before it",
                f"sort them; if these are the gaps between events, add them up first, or fit them with `{request.spelt('law')}`",
            )

    def _check_amounts(self, request: Request) -> None:
        if self.is_time and request.kind == "rates":
            raise refusal(
                self.origin,
                "these are dates or times, not rates",
                f"choose the column of rates, or fit the times of events with `{request.spelt('arrivals')}`",
            )
        if self.is_time:
            raise refusal(
                self.origin,
                "these are dates or times, not sizes or durations",
                f"give durations as plain numbers, or fit the times of events with `{request.spelt('arrivals')}`",
            )
        hint = (
            "a rate can't be negative; set a sensor's noise to 0, or add a constant to a net flow and take it out as an outflow"
            if request.kind == "rates"
            else "a size or a duration can't be negative; mend or remove such values"
        )
        self._refuse_any(self.values < 0, "negative", hint)

    def _check_count(self, request: Request) -> None:
        count = len(self.values)
        if count < FEWEST_SAMPLES:
            simple = {
                "rates": "replay them with `Trace`",
                "arrivals": "take `Poisson` arrivals with their mean rate",
                "law": "take an `Exp` law with their mean",
            }
            raise refusal(
                self.origin,
                f"too few {NOUNS[request.kind]} to fit: found {count}, and at least {FEWEST_SAMPLES} are needed",
                f"measure more, or {simple[request.kind]}",
            )
        if (steps := request.period_steps) and count < FEWEST_PERIODS * steps:
            raise refusal(
                self.origin,
                f"too few rates for this period: found {count:,}, and {FEWEST_PERIODS} cycles need {FEWEST_PERIODS * steps:,}",
                f"measure for longer, or leave out `{request.spelt('period')}`",
            )

    def _check_spread(self, request: Request) -> None:
        varying = np.diff(self.values) if request.kind == "arrivals" else self.values
        largest = np.abs(self.values).max()
        # Gaps carry the rounding of the times, which may count from 1970.
        noise = max(_ROUNDING * varying.max(), 4 * np.spacing(largest))
        if np.ptp(varying) <= noise:
            raise refusal(self.origin, *_constant(request, float(f"{varying.mean():.6g}")))
        scales = {"values": varying.max(), "step": request.step or 1.0}
        for what, scale in scales.items():
            if not 1 / _LARGEST_SCALE < scale < _LARGEST_SCALE:
                raise refusal(
                    self.origin,
                    f"the size of the {what}, {scale:g}, is too far from 1 to compute with",
                    "change the unit; if such a value marks a missing one, mend it",
                )


def _gap_hint(request: Request) -> str:
    if request.kind == "rates":
        return "fill it in, since leaving it out would shift all the later rates in time"
    return "fill it in, or remove it"


def _constant(request: Request, value: float) -> tuple[str, str]:
    """The message and the hint for data that never vary."""
    nothing = "so there is nothing random to fit"
    if request.kind == "rates":
        return f"the rates are constant at {value:g}, {nothing}", f"write `inflow {value:g}` in the model"
    if request.kind == "law":
        return (
            f"the values are constant at {value:g}, {nothing}",
            f"write the number {value:g} in place of a law",
        )
    if value == 0:
        return f"the times are all the same, {nothing}", "choose the column that has the time of each event"
    return (
        f"the gaps between the times are constant at {value:g}, {nothing}",
        f"write `Renewal({value:g})`, or fit the rates that were measured at these times with `{request.spelt('step', value)}`",
    )
