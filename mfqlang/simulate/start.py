"""The lanes at time 0."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from mfqlang.ir.distributions import Distribution
from mfqlang.ir.model import Model, Part
from mfqlang.ir.scalars import Array
from mfqlang.ir.terms import Term
from mfqlang.simulate.draws import draw
from mfqlang.simulate.lanes import ALL, Lanes, View

_MOST_REDRAWS = 5000


def _states(part: Part, law: Array, count: int, random: Generator) -> Array:
    return (
        random.choice(len(law), count, p=law)
        if part.copies == 1
        else random.multinomial(part.copies, law, count)
    )


def _own_law(model: Model, part: Part, view: View) -> Array:
    """The long-run law of one copy."""
    size, site = len(part.chain.states), model.sites["start sources"]
    rates = np.zeros((size, size))
    for moves in part.chain.moves:
        if isinstance(moves.rate, Term) and any(name.startswith("source ") for name in moves.rate.reads):
            raise site.error(
                "a simulation can't start sources that read each other in their long-run law",
                "use `initially`",
            )
        rate = (
            view.rate(moves.rate, np.ones(view.count, bool))[0]
            if isinstance(moves.rate, Term)
            else moves.rate
        )
        np.add.at(rates, (moves.origin, moves.target), rate)
    np.fill_diagonal(rates, 0)
    leaving = rates.sum(axis=1)
    step = np.eye(size) + (rates - np.diag(leaving)) / (2 * leaving.max() or 1)
    for _ in range(80):
        step = step @ step
        step /= step.sum(axis=1, keepdims=True)
    law = part.chain.initial @ step
    if np.abs(step[law > 1e-9] - law).max() > 1e-6:
        raise site.error("the sources have no single long-run law")
    return np.asarray(law / law.sum())


def starting_lanes(model: Model, count: int, random: Generator) -> Lanes:
    level = draw(model.start_level, count, random)
    for _ in range(_MOST_REDRAWS):
        if not (over := np.flatnonzero(level > model.capacity)).size:
            break
        level[over] = draw(model.start_level, len(over), random)
    else:
        raise model.sites["start level"].error("this law fits the capacity too rarely to simulate")
    lanes = Lanes(model, [_states(part, part.chain.initial, count, random) for part in model.parts], level)
    if model.start_given is None:
        return lanes
    read_at = level * (not isinstance(model.start_level, Distribution))
    laws = [_own_law(model, part, lanes.view(ALL, read_at)) for part in model.parts]
    wanted = np.arange(count)
    for _ in range(_MOST_REDRAWS):
        for part, law in zip(model.parts, laws, strict=True):
            lanes.parts[part.number][wanted] = _states(part, law, len(wanted), random)
        view = lanes.view(wanted, read_at[wanted])
        if not (wanted := wanted[view(model.start_given) == 0]).size:
            return lanes
    raise model.sites["start sources"].error(
        "the condition after `given` has probability zero, or is too rare to simulate"
    )
