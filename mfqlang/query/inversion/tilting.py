"""Far tails of a time by exponential tilting.

An inversion has an absolute error, which hides a tiny f(t). It finds exp(θt) f(t) just as well, from the same
transform at the rates s - θ, and a good θ puts the bulk of that function near t.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import cache

import numpy as np

from mfqlang.ir.scalars import Array

# θt is a multiple of the step, and stays in the range of exp.
_STEP, _MOST_STEPS = 3.0, 230


def best_tilt(tail: Callable[[Array], Array], time: float) -> float:
    """The θ of Chernoff's bound, which makes ∫ exp(θ(u - time)) f(u) du least. That is convex in θ.

    `tail(s)` is f at an exponential time, continued to s < 0, and is NaN where it diverges.
    """

    @cache
    def log_bound(steps: int) -> float:
        tilt = steps * _STEP / time
        integral = float(tail(np.array([-tilt])).sum()) / -tilt
        return math.log(integral) - tilt * time if 0 < integral < math.inf else math.inf

    def is_past_best(steps: int) -> bool:
        return not log_bound(steps + 1) < log_bound(steps)

    steps = bisect_left(range(_MOST_STEPS), True, lo=1, key=is_past_best)
    return steps * _STEP / time if log_bound(steps) < math.inf else 0.0
