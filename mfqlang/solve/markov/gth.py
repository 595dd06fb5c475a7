"""Inverses and stationary vectors that keep their relative accuracy, entry by entry.

Each pivot is built from a known row sum, never by subtraction: Grassmann, Taksar and Heyman,
"Regenerative analysis and steady state distributions for Markov chains" (1985).
"""

from __future__ import annotations

import numpy as np

from mfqlang.solve.blocks import Array, times

# Plain LU loses about as many ulps as a path makes moves before it leaks.
_MOST_MOVES_FOR_LU = 256
_FEWEST_FOR_A_GUESS = 250
_TIE_BREAK = 2.0**-30


def leaky_inverse(moves: Array, leak: Array) -> Array:
    """inv(diag(moves @ 1 + leak) - moves): the time spent in each state before leaking.

    The diagonal of `moves` is ignored. If some state never leaks, the result is not finite. `leak` may be a
    batch, with `moves` for each member or for all.
    """
    size = leak.shape[-1]
    if size <= 1:
        return (1 / leak).reshape(*leak.shape, size)
    matrix = np.negative(moves, out=np.empty((*leak.shape, size), np.result_type(moves, leak)))
    diagonal = matrix.reshape(*leak.shape[:-1], -1)[..., :: size + 1]
    diagonal[:] = 0
    diagonal[:] = leak - matrix.sum(axis=-1)
    try:
        # The transpose is dominant by columns, so LAPACK exchanges no rows and mixes no signs.
        # Rounding could still tip a tie, so later rows are made a little smaller.
        shrunk = 1 - _TIE_BREAK * np.arange(size)
        inverse: Array = np.linalg.inv((matrix * shrunk).mT).mT
        inverse *= shrunk[:, None]
        if (np.abs(inverse) @ np.abs(diagonal)[..., None]).max() <= _MOST_MOVES_FOR_LU:
            return inverse
    except np.linalg.LinAlgError:
        pass
    if matrix.dtype.kind == "c" or not (is_signed := (moves < 0).reshape(-1, size).any(axis=0)).any():
        return _inverse_by_halves(moves, leak)
    # Negative moves are the echoes of absorbed Brownian flux. With them gone first, no pivot can vanish.
    order = np.argsort(~is_signed, kind="stable")
    back = np.argsort(order)
    return _inverse_by_halves(moves[..., order[:, None], order], leak[..., order])[..., back[:, None], back]


def _inverse_by_halves(moves: Array, leak: Array) -> Array:
    size = leak.shape[-1]
    low, high = slice(size // 2), slice(size // 2, size)
    across, back = moves[..., low, high], moves[..., high, low]
    first = leaky_inverse(moves[..., low, low], leak[..., low] + across.sum(axis=-1))
    detour = back @ first
    leaked = leak[..., high] + times(leak[..., low], detour.mT)
    second = leaky_inverse(moves[..., high, high] + detour @ across, leaked)
    inverse = np.empty((*leak.shape, size), np.result_type(first, second))
    inverse[..., high, high] = second
    inverse[..., high, low] = second @ detour
    inverse[..., low, high] = first @ across @ second
    inverse[..., low, low] = first + inverse[..., low, high] @ detour
    return inverse


def stationary(moves: Array) -> Array:
    """The vector with x (moves - diag(moves @ 1)) = 0, for one closed class; its largest flow has x = 1."""
    size = len(moves)
    if size == 1:
        return np.ones(1)
    moves = moves.copy()
    np.fill_diagonal(moves, 0)
    leaving = moves.sum(axis=1)
    if size >= _FEWEST_FOR_A_GUESS and (vector := _by_plain_elimination(moves, leaving)) is not None:
        return vector
    if (stuck := np.flatnonzero(~moves.any(axis=1))).size:
        anchor = int(stuck[0])
    else:
        # Anchor at a likely state: times to reach an unlikely one overflow.
        nearly = np.diag(leaving + np.linspace(1e-11, 1.618e-11, size) * np.abs(moves).sum(axis=1)) - moves
        anchor = int(np.argmax(np.abs(np.linalg.solve(nearly.T, np.ones(size)) * leaving)))
    others = np.delete(np.arange(size), anchor)
    vector = np.ones(size)
    vector[others] = moves[anchor, others] @ leaky_inverse(
        moves[np.ix_(others, others)], moves[others, anchor]
    )
    return vector


def _by_plain_elimination(moves: Array, leaving: Array) -> Array | None:
    """Enough for a chain that soon reaches its most entered state from anywhere.

    SciPy could share one factorization, but its BLAS threads would then spin against NumPy's.
    """
    anchor = int(np.argmax(moves.sum(axis=0)))
    matrix = np.diag(leaving) - moves
    matrix[anchor], matrix[:, anchor], matrix[anchor, anchor] = 0, 0, 1
    try:
        steps = np.linalg.solve(matrix, np.where(np.arange(len(moves)) == anchor, 0, leaving))
    except np.linalg.LinAlgError:
        return None
    if not (moves.min() >= 0 and np.abs(steps).max() <= 4 * len(moves)):
        return None
    vector: Array = np.linalg.solve(matrix.T, moves[anchor])
    vector[anchor] = 1
    return vector
