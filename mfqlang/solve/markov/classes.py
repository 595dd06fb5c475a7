"""The closed classes of a Markov chain: their stationary laws, and the sign of a mean drift under each."""

from __future__ import annotations

import numpy as np

from mfqlang.solve.blocks import Array, SolveError
from mfqlang.solve.markov.digraph import Graph
from mfqlang.solve.markov.gth import stationary

# A mean drift within this share of the mean speed counts as zero: it is about 50 roundings of the flows.
ZERO_DRIFT = 1e-14


def class_laws(moves: Array) -> list[Array]:
    """The stationary law of each closed class of a dense matrix of rates."""
    size = len(moves)
    has_every_move = np.count_nonzero(moves) - np.count_nonzero(moves.diagonal()) == size * (size - 1)
    if has_every_move:
        law = stationary(moves)
        return [law / law.sum()]
    origin, target = np.nonzero(moves)
    laws = []
    for members in Graph(origin, target, size).closed_classes(np.ones(size, bool)):
        law = np.zeros(size)
        law[members] = stationary(moves[np.ix_(members, members)])
        laws.append(law / law.sum())
    return laws


def drift_sign(law: Array, rise: Array, fall: Array) -> int:
    """The sign of the mean drift; 0 if it is within rounding of zero."""
    up, down = law @ rise, law @ fall
    if not np.isfinite(up + down):
        raise SolveError("the rates are too far apart for doubles")
    return 0 if abs(up - down) <= ZERO_DRIFT * (up + down) else int(np.sign(up - down))
