"""The searches for the model whose queues are most like the data's."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mfqlang.fitting.rates.calendar import Layout, guess
from mfqlang.fitting.rates.chain import Chain
from mfqlang.fitting.rates.cycles import Cycles, Effort
from mfqlang.fitting.rates.regimes import Guesses
from mfqlang.fitting.rates.replay import Replayed
from mfqlang.fitting.rates.tunable import Tunable, all_shares
from mfqlang.fitting.rates.tuning import Misfit
from mfqlang.progress import tracked
from mfqlang.solve.blocks import Array

# Counts of regimes, and of values within each, in the order in which they are tried.
_SHAPES = ((2, 1), (3, 1), (4, 1), (2, 2), (3, 2), (4, 2), (3, 3), (4, 3), (6, 2), (6, 3), (8, 3))
# A misfit this small ends the search. It is a usual factor of about 1.05.
_CLOSE_ENOUGH = 0.05
# A state must lower the misfit by this part to be worth its place.
_WORTH_OF_A_STATE = 0.02
_MOST_NEW_STATES = 4
# A new state's rate is tried just beyond every so many drains.
_DRAIN_STRIDE = 2

# The richest layouts come first, and only so many of those that fit are tried.
_LAYOUTS = (
    *(
        Layout(*counts, power)
        for counts in ((8, 2, 4), (6, 2, 4), (8, 2, 3), (4, 3, 4))
        for power in (1, 0.25)
    ),
    *(Layout(*counts, None) for counts in ((4, 3, 4), (6, 2, 4), (3, 2, 6))),
    *(
        Layout(*counts, power)
        for counts in ((4, 2, 3), (3, 2, 3), (3, 1, 3), (2, 1, 2))
        for power in (0.5, None)
    ),
    *(Layout(1, *counts, None) for counts in ((3, 4), (2, 3), (1, 4), (1, 3), (1, 2))),
)
# Each round tunes so many of the best models of the round before.
_ROUNDS = (
    (11, Effort(path_length=30_000, most_steps=12, keeps_pace=False)),
    (5, Effort(path_length=60_000, most_steps=12, keeps_pace=True)),
    (2, Effort(path_length=200_000, most_steps=10, keeps_pace=True)),
)


def best_chain(values: Array, queues: Sequence[Replayed], most_states: int) -> Chain:
    """Tunes guesses of growing size, and then adds single states to the best while that helps."""
    misfit, guesses = Misfit(queues), Guesses(values, queues)
    misfits: dict[Tunable, float] = {}

    def judged(model: Tunable) -> float:
        return misfit.size(all_shares(model.chain, queues))

    def cost(model: Tunable) -> float:
        return misfits[model] * (1 + _WORTH_OF_A_STATE) ** model.size

    def keep(start: Tunable) -> Tunable:
        model = start.tuned(queues, misfit)
        misfits[model] = judged(model)
        return model

    shapes = [(regimes, splits) for regimes, splits in _SHAPES if regimes * splits <= most_states]
    for regimes, splits in tracked([(1, 2), *shapes], len(shapes) + 1, "models"):
        usable = [start for start in guesses.of(regimes, splits) if start.size > 1]
        if usable and misfits[keep(min(usable, key=judged))] < _CLOSE_ENOUGH:
            break
    drains = np.sort([values.min(), *(queue.drain for queue in queues), values.max()])
    new_rates = ((drains[1:] + drains[:-1]) / 2)[::_DRAIN_STRIDE]
    model = min(misfits, key=cost)
    for _ in tracked(range(_MOST_NEW_STATES), _MOST_NEW_STATES, "added states"):
        if model.size >= most_states or misfits[model] < _CLOSE_ENOUGH:
            break
        smaller, model = model, keep(model.grown(queues, misfit, new_rates, len(values) / 10))
        if cost(model) > cost(smaller):
            break
    return min(misfits, key=cost).chain


def best_cycles(
    values: Array, period: int, queues: Sequence[Replayed], most_states: int
) -> tuple[Cycles, Array]:
    """Tunes several layouts on short paths, and the best on long ones. It also gives the shares on that path."""
    misfit, spread = Misfit(queues), float(values.std())
    layouts = [layout for layout in _LAYOUTS if layout.spells <= most_states][: _ROUNDS[0][0]]
    models = [guess(values, period, layout, most_states) for layout in layouts]
    for count, effort in tracked(_ROUNDS, len(_ROUNDS), "rounds"):
        entrants = tracked(models[:count], len(models[:count]), "models")
        tuned = [model.tuned(queues, misfit, spread, effort) for model in entrants]
        tuned.sort(key=lambda pair: misfit.size(pair[1]))
        models = [model.evenly_paced() for model, _ in tuned]
    return tuned[0]
