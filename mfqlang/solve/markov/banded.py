"""The stationary law of a sparse Markov chain whose moves span few levels.

Levels are grouped into blocks so wide that a move leads only to a neighbour. The blocks are censored out from the
top: Nₖ is the time spent in block k before the chain goes below it, and xₖ₊₁ = xₖ Uₖ Nₖ₊₁, where U holds the moves
up. This is linear level reduction (Gaver, Jacobs and Latouche), with GTH's inverse, so nothing is subtracted.
"""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np

from mfqlang.solve.blocks import Array, SolveError
from mfqlang.solve.markov.gth import leaky_inverse, stationary

# Smaller blocks cost more in overhead than they save. All the blocks together may hold this many numbers.
_FEWEST_STATES, _MOST_ENTRIES = 16, 1.5e8


def stationary_by_levels(rates: Any, level: Array) -> Array:
    """`rates` is irreducible and has no diagonal, and `level` is that of each state, in rising order."""
    level, moves = level - level[0], rates.tocoo()
    span = np.abs(level[moves.row] - level[moves.col]).max(initial=1)
    sizes = np.bincount(level // max(span, _FEWEST_STATES * (level[-1] + 1) // len(level)))
    if (sizes.astype(float) ** 2).sum() > _MOST_ENTRIES:
        raise SolveError("it has too many states at each level to follow one customer through them")
    ends = np.append(0, np.cumsum(sizes)).tolist()
    blocks = [slice(*pair) for pair in pairwise(ends)]
    onward, within = [], rates[blocks[-1], blocks[-1]].toarray()
    for upper, lower in pairwise(reversed(blocks)):
        both = slice(lower.start, upper.stop)
        pair, size = rates[both, both].toarray(), lower.stop - lower.start
        down = pair[size:, :size]
        onward.append(pair[:size, size:] @ leaky_inverse(within, down.sum(axis=1)))
        within = pair[:size, :size] + onward[-1] @ down
    np.fill_diagonal(within, 0.0)
    # Each block keeps its own power of two, so that nothing overflows.
    laws, powers = [stationary(within) if len(within) > 1 else np.ones(1)], [0]
    for step in reversed(onward):
        law = laws[-1] @ step
        power = int(np.frexp(law.max())[1])
        laws.append(np.ldexp(law, -power))
        powers.append(powers[-1] + power)
    law = np.ldexp(np.concatenate(laws), (np.array(powers) - max(powers)).repeat(sizes))
    if not np.isfinite(law).all():
        raise SolveError("its rates differ too much")
    return np.asarray(law / law.sum())
