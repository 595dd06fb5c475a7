"""The loops over single samples, compiled on first use."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from mfqlang.solve.blocks import Array

Function = TypeVar("Function", bound=Callable[..., Any])


def _compiled(function: Function) -> Function:
    try:
        return cast(Function, numba.njit(cache=True)(function))
    except (RuntimeError, OSError):  # no folder for the cache can be written
        return cast(Function, numba.njit(function))


@_compiled
def replay(drift: Array, buffers: Array, level: Array, lost: Array, squares: Array) -> None:
    """Lindley's recursion from `level`. It sums the overflow, and the square of each busy period's overflow."""
    recent = np.zeros(len(buffers))
    for change in drift:
        for k in range(len(buffers)):
            reached = level[k] + change
            over = max(reached - buffers[k], 0.0)
            level[k] = max(reached - over, 0.0)
            lost[k] += over
            squares[k] += over * (2 * recent[k] + over)
            recent[k] = recent[k] + over if reached > 0 else 0.0


@_compiled
def overflow_and_causes(
    spells: Array, spans: Array, drift: Array, buffers: Array, ends: Array, lost: Array, causes: Array
) -> None:
    """The overflow along a path of spells, and for each spell the spans after which the level fills before it empties.

    Fluid that is added in such a span is lost, and fluid that is added in any other is not. So `causes` is the
    derivative of `lost` by each spell's drift. `ends` is room for which end each span reaches.
    """
    count = len(buffers)
    level = np.zeros(count)
    for i in range(len(spells)):
        change = drift[spells[i]] * spans[i]
        for k in range(count):
            reached = level[k] + change
            over = max(reached - buffers[k], 0.0)
            level[k] = max(reached - over, 0.0)
            lost[k] += over
            ends[i, k] = (over > 0) - (reached < 0)
    fills = np.zeros(count)
    for i in range(len(spells) - 1, -1, -1):
        spell, span = spells[i], spans[i]
        for k in range(count):
            fills[k] = fills[k] if ends[i, k] == 0 else (1.0 if ends[i, k] > 0 else 0.0)
            causes[spell, k] += span * fills[k]


@_compiled
def walk(decks: Array, sizes: Array, path: Array) -> None:
    """Each state draws its next one from its own deck, and starts the deck again when it has run out."""
    drawn, state = np.zeros(len(sizes), np.int64), 0
    for i in range(len(path)):
        path[i] = state
        card = drawn[state] % sizes[state]
        drawn[state] += 1
        state = decks[state, card]


@_compiled
def forward_backward(likelihoods: Array, moves: Array, posterior: Array, counts: Array) -> float:
    """Baum and Welch's pass. It fills in each sample's regime and the expected moves, and gives the log-likelihood."""
    length, size = likelihoods.shape
    scales, ahead, behind = np.zeros(length), np.ones(size), np.ones(size)
    for t in range(length):
        for j in range(size):
            entering = 0.0
            for i in range(size):
                entering += (posterior[t - 1, i] * moves[i, j]) if t else 1.0
            posterior[t, j] = entering * likelihoods[t, j]
            scales[t] += posterior[t, j]
        for j in range(size):
            posterior[t, j] /= scales[t]
    for t in range(length - 1, 0, -1):
        for j in range(size):
            ahead[j] = likelihoods[t, j] * behind[j] / scales[t]
            posterior[t, j] *= behind[j]
        for i in range(size):
            behind[i] = 0.0
            for j in range(size):
                behind[i] += moves[i, j] * ahead[j]
                counts[i, j] += posterior[t - 1, i] * moves[i, j] * ahead[j]
    total = 0.0
    for j in range(size):
        posterior[0, j] *= behind[j]
    for t in range(length):
        total += np.log(scales[t])
    return total
