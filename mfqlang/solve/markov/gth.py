"""Inverses and stationary vectors that keep their relative accuracy, entry by entry.

Gaussian elimination on a generator loses digits in one place: each pivot is a difference. The GTH method
builds the pivot from the known row sum, so that real, non-negative rates are only added, multiplied and
divided.

Here plain LU is tried first, because it is faster. It does subtract, and its result is kept only if it shows
that the loss was small. Otherwise the matrix is halved, and the halves are joined in the manner of GTH.
With complex rates, or the negative ones of an absorbed Brownian phase, terms can still cancel.

W. K. Grassmann, M. I. Taksar and D. P. Heyman, "Regenerative analysis and steady state distributions for
Markov chains", Operations Research 33 (1985), 1107-1116.
"""

from __future__ import annotations

import numpy as np

from mfqlang.solve.blocks import Array, times

# Plain LU loses about as many ulps as a path makes moves before it leaks.
_MOST_MOVES_FOR_LU = 256
# From this many states on, a plain solve for the stationary vector saves enough time to be worth trying.
_FEWEST_FOR_A_GUESS = 250
# Its result is kept if the anchor is reached from anywhere within this many moves for each state of the
# chain.
_MOST_MOVES_PER_STATE = 4
# Far above rounding, so that it decides a tie between pivots, and far below 1 / size. It is undone
# afterwards.
_TIE_BREAK = 2.0**-30
# Leaks, as shares of each state's rates, that make a generator invertible while barely moving its law.
# They differ from state to state, so that no symmetry can make the matrix singular again.
_LEAST_NUDGE, _MOST_NUDGE = 1e-11, 1.618e-11


def leaky_inverse(moves: Array, leak: Array) -> Array:
    """inv(diag(moves @ 1 + leak) - moves): the time spent in each state before leaking.

    `moves` is (n, n), and its diagonal is ignored. `leak` is (n,), and the result is (n, n).
    If some state never leaks, the result is not finite. `leak` may be a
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
    if matrix.dtype.kind == "c":
        return _inverse_by_halves(moves, leak)
    is_signed = (moves < 0).reshape(-1, size).any(axis=0)
    if not is_signed.any():
        return _inverse_by_halves(moves, leak)
    # Negative moves are the echoes of absorbed Brownian flux. With them gone first, no pivot can vanish.
    order = np.argsort(~is_signed, kind="stable")
    back = np.argsort(order)
    return _inverse_by_halves(moves[..., order[:, None], order], leak[..., order])[..., back[:, None], back]


def _inverse_by_halves(moves: Array, leak: Array) -> Array:
    """Block GTH. To the first half, a move across is a leak. The second half is watched alone, with its detours."""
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
    """A vector x with x (moves - diag(moves @ 1)) = 0, for a chain with one closed class.

    `moves` is (n, n), and its diagonal is ignored. x is not normalized: it is 1 at an anchor, a state with a
    large flow, and elsewhere it is the time spent between two visits to the anchor, per unit of time there. A
    state that can't be left is the anchor. With several closed classes, use `classes.class_laws`.
    """
    size = len(moves)
    if size == 1:
        return np.ones(1)
    moves = moves.copy()
    np.fill_diagonal(moves, 0)
    leaving = moves.sum(axis=1)
    if size >= _FEWEST_FOR_A_GUESS:
        vector = _by_plain_elimination(moves, leaving)
        if vector is not None:
            return vector
    stuck = np.flatnonzero(~moves.any(axis=1))
    if stuck.size:
        anchor = int(stuck[0])
    else:
        # Anchor at a likely state: times to reach an unlikely one overflow.
        nudges = np.linspace(_LEAST_NUDGE, _MOST_NUDGE, size) * np.abs(moves).sum(axis=1)
        nearly = np.diag(leaving + nudges) - moves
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
    if not (moves.min() >= 0 and np.abs(steps).max() <= _MOST_MOVES_PER_STATE * len(moves)):
        return None
    vector: Array = np.linalg.solve(matrix.T, moves[anchor])
    vector[anchor] = 1
    return vector
