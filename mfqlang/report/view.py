"""What a user may choose of a plot: the horizontal axis, and the scales and limits of both."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass
from numbers import Real
from typing import Any

from mfqlang.diagnostics import did_you_mean

SCALES = ("linear", "log")
Limits = tuple[float | None, float | None]


class PlotError(ValueError):
    """These results can't be drawn as asked."""


@dataclass(frozen=True)
class Wish:
    """For one axis. What is None is chosen from the values."""

    scale: str | None = None
    low: float | None = None
    high: float | None = None


@dataclass(frozen=True)
class View:
    """`x` names the horizontal axis of each query that has this name."""

    x: str | None = None
    across: Wish = Wish()
    up: Wish = Wish()

    def check_axis(self, names: Collection[str]) -> None:
        if self.x is not None and self.x not in names:
            hint = did_you_mean(str(self.x), names) or f"there are {', '.join(names) or 'none'}"
            raise PlotError(f"no query has a `for` or a sweep over `{self.x}`; {hint}")


def view_of(
    x: str | None, xscale: str | None, yscale: str | None, xlim: Limits | None, ylim: Limits | None
) -> View:
    return View(x, _wish("x", xscale, xlim), _wish("y", yscale, ylim))


def _wish(axis: str, scale: str | None, limits: Any) -> Wish:
    if scale not in (None, *SCALES):
        raise PlotError(f'`{axis}scale` must be "linear" or "log", not {scale!r}')
    try:
        low, high = (None, None) if limits is None else limits
    except (TypeError, ValueError):
        low = high = math.nan
    ends = [end for end in (low, high) if end is not None]
    if not all(isinstance(end, Real) and math.isfinite(end) for end in ends):
        raise PlotError(f"`{axis}lim` must be two finite numbers, either of which may be left open")
    if len(ends) == 2 and not ends[0] < ends[1]:
        raise PlotError(f"`{axis}lim` must rise, but it goes from {float(ends[0]):g} to {float(ends[1]):g}")
    if scale == "log" and any(end <= 0 for end in ends):
        raise PlotError(f"`{axis}lim` must lie above 0 on a log scale")
    return Wish(scale, *(None if end is None else float(end) for end in (low, high)))
