"""Random numbers, made from the blocks that NumPy supplies: uniform, exponential, and of each general law.

Common random numbers come from the dice instead.
"""

from __future__ import annotations

import math

from mfqlang.simulate.engine import dice
from mfqlang.simulate.engine.dice import roll, roll_exponential
from mfqlang.simulate.engine.native import Row, call, inlined, native
from mfqlang.simulate.engine.state import (
    DRAWS,
    MORE_DRAWS,
    MORE_EXPONENTIALS,
    MORE_UNIFORMS,
    NONE,
    Engine,
    Law,
)


@inlined
def uniform(e: Engine) -> float:
    if e.uniforms_left == 0:
        if e.is_common:
            return roll(e.dice)
        e.uniforms_left = int(call(e.ask, MORE_UNIFORMS))
    e.uniforms_left -= 1
    return e.uniforms[e.uniforms_left]


@inlined
def exponential(e: Engine) -> float:
    if e.exponentials_left == 0:
        if e.is_common:
            return roll_exponential(e.dice)
        e.exponentials_left = int(call(e.ask, MORE_EXPONENTIALS))
    e.exponentials_left -= 1
    return e.exponentials[e.exponentials_left]


@native
def normal(e: Engine) -> float:
    """Box and Muller's method."""
    return math.sqrt(2 * exponential(e)) * math.cos(2 * math.pi * uniform(e))


@native
def gamma(e: Engine, shape: float) -> float:
    """Marsaglia and Tsang, "A simple method for generating gamma variables" (2000)."""
    boost = 1.0
    if shape < 1:
        boost, shape = math.exp(-exponential(e) / shape), shape + 1
    centre = shape - 1 / 3
    while True:
        deviate = normal(e)
        cube = (1 + deviate / math.sqrt(9 * centre)) ** 3
        if cube > 0 and -exponential(e) < deviate**2 / 2 + centre * (1 - cube + math.log(cube)):
            return boost * centre * cube


@native
def inverse_gaussian(e: Engine, mean: float, shape: float) -> float:
    """Michael, Schucany and Haas (1976), with the larger root first so that nothing cancels."""
    spread = mean * normal(e) ** 2 / (2 * shape)
    ratio = 1 + spread + math.sqrt(spread) * math.sqrt(spread + 2)
    return mean / ratio if uniform(e) * (1 + ratio) <= ratio else mean * ratio


@inlined
def pick(e: Engine, first: Row[int], chances: Row[float], row: int) -> int:
    """An entry of one row of a sparse table, whose chances are summed along each row."""
    low, high = first[row], first[row + 1] - 1
    if low < high:
        share = uniform(e)
        while low < high:
            middle = (low + high) // 2
            if share < chances[middle]:
                high = middle
            else:
                low = middle + 1
    return low


@native
def next_phase(e: Engine, law: Law, phase: int) -> int:
    return law.targets[pick(e, law.first, law.chances, phase)]


@native
def rest_of_phases(e: Engine, law: Law, phase: int) -> float:
    total = 0.0
    while phase < law.order:
        total += exponential(e) / law.rates[phase]
        phase = next_phase(e, law, phase)
    return total


@native
def _by_recipe(e: Engine, law: Law) -> float:
    recipe = law.recipe
    if recipe.family == dice.LISTED:
        plain = recipe.values[pick(e, law.first, law.chances, 0)]
    elif recipe.family == dice.PHASES:
        plain = rest_of_phases(e, law, next_phase(e, law, law.order))
    elif recipe.family == dice.LOGNORMAL:
        plain = math.exp(recipe.shape * normal(e))
    elif recipe.family == dice.GAMMA_FAMILY:
        plain = gamma(e, recipe.shape)
    elif recipe.family == dice.WEIBULL:
        plain = exponential(e) ** (1 / recipe.shape)
    elif recipe.family == dice.PARETO:
        plain = math.expm1(exponential(e) / recipe.shape)
    else:
        plain = uniform(e)
    return min(recipe.location + recipe.scale * plain, recipe.cap)


@native
def next_part(e: Engine, law: Law, stage: int) -> float:
    """Of a draw from a general law. The stage that follows is left in `e.stage`, which is NONE after the last.

    A path that may be split takes a draw in parts, so that its copies go on independently, given what has passed.
    """
    block, passed, e.stage = law.order, 0.0, NONE
    if e.is_common and law.recipe.family:
        return _by_recipe(e, law)
    if law.order and (stage or e.cut_count):
        block, passed = stage, law.edges[stage]
        if uniform(e) < law.chances[stage]:
            e.stage = stage + 1
            return law.edges[stage + 1] - passed
    if law.left[block] == 0:
        e.asked_law, e.asked_block = law.number, block
        law.left[block] = int(call(e.ask, MORE_DRAWS))
    law.left[block] -= 1
    return max(law.blocks[DRAWS * block + law.left[block]] - passed, 0.0)
