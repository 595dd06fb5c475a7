"""Common random numbers: each is a hash of what it is for, so that two designs of a model meet the same chances.

The hash is the last step of SplitMix64 (Steele, Lea and Flood, 2014). `coupling.py` decides what each number is for.
"""

from __future__ import annotations

import math

from mfqlang.simulate.engine.native import Row, Struct, native

# These are SplitMix64's constants, as signed words. Products wrap around.
_STEP, _FIRST, _SECOND = -0x61C8864680B583EB, -0x40A7B892E31B1A47, -0x6B2FB644ECCEEE15
_SHARES = 2**52

# The general laws that the loop can draw from by itself.
LISTED, PHASES, LOGNORMAL, GAMMA_FAMILY, WEIBULL, PARETO, UNIFORM = range(1, 8)


class Recipe(Struct):
    """A law as `min(location + scale * X, cap)`, where X is of the `family`. Python draws from a law of family 0.

    A listed or phase-type X uses the tables of its `Law`. Only a listed one has `values`.
    """

    family: int
    shape: float
    location: float
    scale: float
    cap: float
    values: Row[float]


class Dice(Struct):
    """`seed` is the path's, and `key` that of its present run. `state` is set anew by each event, and runs on."""

    seed: int
    key: int
    state: int
    # The clock that will ring next.
    ringing: int
    # Where rates vary smoothly: the hazard that is left until the next move, and the number of moves so far.
    hazard: float
    moves: int
    # The loop comes back at this time, or after this many runs.
    end: float
    timer_count: int


@native
def mixed(key: int, number: int) -> int:
    word = key + (number + 1) * _STEP
    word = (word ^ ((word >> 30) & (2**34 - 1))) * _FIRST
    word = (word ^ ((word >> 27) & (2**37 - 1))) * _SECOND
    return word ^ ((word >> 31) & (2**33 - 1))


@native
def share_of(word: int) -> float:
    """Uniform, and strictly between 0 and 1."""
    return ((word & (_SHARES - 1)) + 0.5) / _SHARES


@native
def roll(dice: Dice) -> float:
    dice.state += _STEP
    return share_of(mixed(dice.state, 0))


@native
def roll_exponential(dice: Dice) -> float:
    return -math.log(roll(dice))
