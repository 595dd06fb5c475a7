"""The range of one parameter. Searches work on positions, which count the steps or run from 0 to 1."""

from __future__ import annotations

import math
from dataclasses import dataclass

from mfqlang.elaborate.eval.ranges import range_length
from mfqlang.ir.scalars import show
from mfqlang.ir.site import Site

# A positive range whose ends differ by this factor or more is searched on a log scale.
_WIDE = 30


@dataclass(frozen=True)
class Axis:
    """`step` is 0 for a continuous range. The positions run from 0 to `end`."""

    name: str
    first: float
    last: float
    step: float
    end: float

    @classmethod
    def of(cls, name: str, ends: tuple[float, float, float], has_step: bool, site: Site) -> Axis:
        first, last, step = map(float, ends)
        count = range_length(first, last, step, site)
        # A range of one value has nothing to vary, like one of a single step.
        is_stepped = has_step or first == last
        axis = cls(name, first, last, step if is_stepped else 0.0, count - 1 if is_stepped else 1.0)
        if step < 0 or first > last:
            raise site.error(f"the range {axis} must run upward")
        return axis

    def __str__(self) -> str:
        return f"{show(self.first)}..{show(self.last)}" + (f" step {show(self.step)}" if self.step else "")

    @property
    def _is_wide(self) -> bool:
        return 0 < _WIDE * self.first <= self.last

    def value(self, position: float) -> float:
        if self.step:
            return float(f"{self.first + position * self.step:.15g}")
        if not 0 < position < 1:
            return self.last if position >= 1 else self.first
        if self._is_wide:
            return self.first * math.exp(position * math.log(self.last / self.first))
        return self.first + position * (self.last - self.first)

    def at_share(self, share: float) -> float:
        """The position that lies this share of the way along, on the axis's own scale."""
        if not self.step:
            return share
        if self._is_wide:
            share = ((self.last / self.first) ** share - 1) / (self.last / self.first - 1)
        return float(round(share * self.end))

    def reach(self, position: float, width: float) -> float:
        """How far the value moves within this width of a position."""
        ends = max(position - width, 0), min(position + width, self.end)
        return max(abs(self.value(end) - self.value(position)) for end in ends)
