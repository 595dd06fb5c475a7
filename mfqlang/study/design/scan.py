"""Where a search first looks, and which of those points it then starts from."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cmp_to_key

import numpy as np

from mfqlang.ir.scalars import Array
from mfqlang.study.design.lattice import Lattice
from mfqlang.study.design.problem import Position, Problem, Trial

# Points along a single axis, and points for each of several axes: in a quick scan, and in a thorough one.
_ALONG_ONE, _FOR_EACH = (5, 17), (1, 5)
_FEWEST_STARTS, _MOST_STARTS = 3, 5
# The root of x^(d + 1) = x + 1 is found by this many rounds, each of which gains a bit or more.
_ROUNDS = 50
# A point is moved by these parts of its way to a corner.
_FIRST_PART, _LEAST_PART = 0.25, 0.01


def scan_shares(axes: int, is_thorough: bool) -> Array:
    """A row of shares for each point, from the lowest corner to the highest.

    Between them lies the additive sequence of the generalised golden ratio, which spreads evenly in any dimension.
    """
    if axes == 1:
        return np.linspace(0, 1, _ALONG_ONE[is_thorough])[:, None]
    ratio = 2.0
    for _ in range(_ROUNDS):
        ratio = (1 + ratio) ** (1 / (axes + 1))
    inner = (0.5 + np.outer(np.arange(_FOR_EACH[is_thorough] * axes), ratio ** -np.arange(1.0, axes + 1))) % 1
    # Where little is stable or allowed, it is usually in some corner.
    corners = np.vstack([np.eye(axes), 1 - np.eye(axes)]) if is_thorough else np.zeros((0, axes))
    return np.vstack([np.zeros(axes), inner, np.unique(corners, axis=0), np.ones(axes)])


def promising(trials: Sequence[Trial], problem: Problem, axes: Sequence[int]) -> list[int]:
    """The places of the trials that beat their nearest neighbours, best first, and then of the next best."""

    def order(one: int, other: int) -> int:
        return -1 if trials[one].beats(trials[other]) else 1

    ranked = sorted(range(len(trials)), key=cmp_to_key(order))
    ranked = [place for place in ranked if not trials[place].is_unstable] or ranked[:1]
    if len(axes) == 1:
        near = [[i for i in (place - 1, place + 1) if 0 <= i < len(trials)] for place in range(len(trials))]
    else:
        ends = np.array([problem.axes[k].end or 1 for k in axes])
        shares = np.array([trial.position for trial in trials])[:, axes] / ends
        distances = np.linalg.norm(shares[:, None] - shares, axis=-1)
        near = np.argsort(distances, kind="stable")[:, 1 : len(axes) + 2].tolist()
    peaks = [place for place in ranked[1:] if not any(trials[i].beats(trials[place]) for i in near[place])]
    # A point that fails as badly as its neighbours shows no way to go.
    starts = [ranked[0], *(p for p in peaks if any(trials[p].beats(trials[i]) for i in near[p]))]
    if len(axes) > 1:
        starts += [place for place in ranked if place not in starts][: max(_FEWEST_STARTS - len(starts), 0)]
    return starts[:_MOST_STARTS]


def mended(problem: Problem, position: Position) -> Position:
    """A point nearby at which the plain constraints hold, or fail less.

    It moves toward the lowest or the highest corner, as a budget asks, since that keeps its proportions.
    """
    trial, ends = problem.at(position), np.array([axis.end for axis in problem.axes])
    x, part = np.array(position), _FIRST_PART
    while trial.plain_shortfall and part > _LEAST_PART:
        for moved in (x * (1 - part), x + (ends - x) * part):
            other = problem.at(
                [round(at) if axis.step else at for at, axis in zip(moved, problem.axes, strict=True)]
            )
            if other.plain_shortfall < trial.plain_shortfall:
                x, trial = moved, other
                break
        else:
            part /= 2
    if problem.stepped:
        lattice = Lattice(problem, problem.at, lambda one, other: one.plain_shortfall < other.plain_shortfall)
        trial = lattice.pattern(trial, problem.stepped, 1)
    return trial.position
