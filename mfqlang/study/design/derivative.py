"""`derivative(expr, p)`: differences over ever shorter steps, extrapolated to a step of 0 as by Richardson.

Each entry of the tableau has two errors. One is how far it lies from the entries that made it, as in C. Ridders,
"Accurate computation of F'(x) and F'(x) F''(x)", Advances in Engineering Software 4 (1982), 75-76. The other is what the
errors of the values can do to it. The entry with the least sum is taken.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from mfqlang.diagnostics import ModelError
from mfqlang.ir.scalars import ROUNDING, bound_of, estimated, show
from mfqlang.ir.site import Site

# The first step is this part of the parameter, or of 1 if the parameter is 0. It is far from any round number, so that
# the steps don't fall on whole numbers or on a model's thresholds.
_FIRST_STEP = 0.0437
_SHRINK = 2.0
_MOST_STEPS, _HIGHEST_ORDER = 36, 6
# After so many steps at which one side has no value, the parameter is at the end of what the model allows.
_STEPS_TO_GIVE_UP_A_SIDE = 16
# No more steps are taken once the error is this part of the slope.
_ENOUGH = 1e-9
_SAFETY = 2.0
# The two sides disagree if they differ by this many times their errors.
_CORNER = 8.0


class _Slope(NamedTuple):
    value: float
    error: float


class _Tableau:
    """Extrapolates a series in h^power, h^(2 power) and so on."""

    def __init__(self, power: int) -> None:
        self._power, self._row = power, list[_Slope]()
        self.best = _Slope(math.nan, math.inf)

    def restart(self) -> None:
        self._row, self.best = [], _Slope(math.nan, math.inf)

    def add(self, difference: float, noise: float) -> None:
        row, entries = [_Slope(difference, noise)], []
        for order, above in enumerate(self._row[:_HIGHEST_ORDER], 1):
            weight, last = 1 / (_SHRINK ** (self._power * order) - 1), row[-1]
            value = last.value + (last.value - above.value) * weight
            row.append(_Slope(value, last.error * (1 + weight) + above.error * weight))
            # Only an entry that the row above has too is judged, since one agreement may be chance.
            if order < len(self._row):
                spread = max(abs(value - last.value), abs(value - self._row[order].value))
                entries.append(_Slope(value, _SAFETY * spread + row[-1].error))
        self._row = row
        if entries:
            newest = min(entries, key=lambda entry: entry.error)
            # Shorter steps overrule longer ones, which may have passed over a corner.
            if (
                newest.error < self.best.error
                or abs(newest.value - self.best.value) > newest.error + self.best.error
            ):
                self.best = newest

    @property
    def is_done(self) -> bool:
        """Whether it is good enough, or shorter steps would only add noise."""
        value, error = self.best
        return bool(self._row) and error <= max(_ENOUGH * abs(value), 2 * self._row[0].error)


def derivative(function: Callable[[float], float], x: float, name: str, site: Site) -> float:
    if not math.isfinite(x):
        raise site.error(f"`{name}` is {show(x)}, where nothing has a slope", f"give `{name}` a finite value")
    if not math.isfinite(centre := function(x)):
        raise site.error(f"this has no slope, since its value is {show(centre)}")
    central, sides = _Tableau(2), {1: _Tableau(1), -1: _Tableau(1)}
    faults: dict[int, ModelError | None] = {}
    step = _FIRST_STEP * (abs(x) or 1)

    def noise(*values: float) -> float:
        return sum(bound_of(value) or ROUNDING * abs(value) for value in values)

    for count in range(_MOST_STEPS):
        found = {}
        for sign, side in sides.items():
            try:
                value, faults[sign] = function(x + sign * step), None
            except ModelError as problem:
                value, faults[sign] = math.nan, problem
            if math.isfinite(value):
                found[sign] = value
                del faults[sign]
                side.add(sign * (float(value) - centre) / step, noise(value, centre) / step)
            else:
                side.restart()
                central.restart()
        if len(found) == 2:
            central.add((float(found[1]) - found[-1]) / (2 * step), noise(*found.values()) / (2 * step))
            if central.is_done and not _is_a_corner(sides):
                break
        elif count >= _STEPS_TO_GIVE_UP_A_SIDE and all(sides[sign].is_done for sign in found):
            break
        step /= _SHRINK
    if len(faults) == 2:
        fault = faults[1] or faults[-1]
        raise site.error(
            f"this has no slope, since it has no value on either side of {name} = {show(x)}",
            f"{fault.diagnostic.message}; for a whole number, subtract the values at two steps"
            if fault
            else None,
        )
    tableau = sides[-next(iter(faults))] if faults else central
    if not faults and _is_a_corner(sides):
        raise site.error(
            f"this has a corner at {name} = {show(x)}: its slope is {sides[-1].best.value:.6g} from below,"
            f" and {sides[1].best.value:.6g} from above",
            f"move `{name}` a little to the side that you mean",
        )
    if not tableau.is_done:
        raise site.error(
            f"this has no finite slope at {name} = {show(x)}: its differences don't settle",
            "it may jump there; sweep the parameter with `for` to see",
        )
    return estimated(*tableau.best)


def _is_a_corner(sides: dict[int, _Tableau]) -> bool:
    above, below = sides[1].best, sides[-1].best
    return abs(above.value - below.value) > _CORNER * (above.error + below.error)
