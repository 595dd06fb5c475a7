"""Ψ: the phase in which the level first comes back to where it began to rise.

It is the least non-negative solution of the Riccati equation

    G₊₋ + G₊₊ Ψ + Ψ G₋₋ + Ψ G₋₊ Ψ = 0,

where G is the censored generator, in blocks of rising (+) and falling (-) ports. Ψ has a row for each rising
port and a column for each falling one.

Equations (4) and (12) are those of B. Van Houdt, "Colored Markov Modulated Fluid Queues" (2026).
"""

from __future__ import annotations

import numpy as np

from mfqlang.solve.blocks import Array, SolveError, diagonal, times
from mfqlang.solve.kernel.censored import Censored
from mfqlang.solve.kernel.layer import MOST_DOUBLINGS, NEGLIGIBLE, doubled
from mfqlang.solve.markov.gth import leaky_inverse

# Substitution takes one inverse for each distinct rate of leaving a rising port, and one term for each port
# on the longest path among them. Past these counts, doubling is the cheaper.
_MOST_RESOLVENTS = 8
_LONGEST_SERIES = 16
# Ψ has converged when no entry moves by more than this share of itself, about 50 ulps.
_CONVERGED = 1e-14
# At a true solution the rows sum to 1 before they are scaled. This allows ten times the last step.
_ROW_SUM_TOLERANCE = 1e-13
# After its first few turns the iteration must halve its step each time, which reaches `_CONVERGED` by turn
# 47.
_FREE_TURNS, _MOST_ITERATIONS = 4, 50
# Anderson's mixing uses this many steps. They become nearly parallel, so a ridge keeps its equations regular.
_HISTORY, _RIDGE = 6, 1e-10
# Once the chance of crossing the layer is below this, a tenth of an ulp of 1, wider ones add only to tiny
# entries.
_RARE_CROSSING = 1e-17


def first_return(censored: Censored) -> tuple[Array, Array]:
    """Ψ, and for each rising port the chance of leaking before the return. Both may be a batch.

    Without a leak, the mean drift must be downward. If doubling does not converge, this raises `SolveError`.
    """
    up, generator, leak = censored.rising, censored.generator, censored.leak
    can_rise_again = generator[..., up:, :up].any()
    psi = None if can_rise_again else _by_substitution(censored)
    if psi is None:
        psi, leaked = _by_doubling(censored)
    elif leak.any():
        stay = leaky_inverse(generator[..., :up, :up], generator[..., :up, up:].sum(axis=-1) + leak[..., :up])
        leaked = times(leak[..., :up] + times(leak[..., up:], psi.mT), stay.mT)
    else:
        leaked = leak[..., :up]
    # Under overload, an error in these sums would grow by the load with each color.
    total = psi.sum(axis=-1) + leaked
    return psi / total[..., None], leaked / total


def _by_substitution(censored: Censored) -> Array | None:
    """With G₋₊ = 0, Ψ solves the Sylvester equation (12): G₊₋ + G₊₊ Ψ + Ψ G₋₋ = 0.

    Its series ends if no rising phase comes back to itself, as in most jump sizes. Otherwise this gives None.
    """
    up, generator = censored.rising, censored.generator
    leaving = -diagonal(generator)[..., :up]
    by_rate: dict[bytes, list[int]] = {}
    for phase in range(up):
        by_rate.setdefault(leaving[..., phase].tobytes(), []).append(phase)
    if len(by_rate) > _MOST_RESOLVENTS:
        return None
    resolvents = [
        (rows, leaky_inverse(generator[..., up:, up:], censored.leak[..., up:] + leaving[..., rows[0], None]))
        for rows in by_rate.values()
    ]
    onward, term = generator[..., :up, :up].copy(), generator[..., :up, up:].copy()
    diagonal(onward)[:] = 0
    psi = np.zeros_like(term)
    for _ in range(_LONGEST_SERIES):
        for rows, resolvent in resolvents:
            term[..., rows, :] = term[..., rows, :] @ resolvent
        psi += term
        term = onward @ term
        if not term.any():
            return psi
    return None


def by_iteration(censored: Censored) -> Array | None:
    """Ψ of a stable queue that forgets its phase fast; None as soon as the iteration proves slow.

    The plain iteration converges at the rate of the load. Making the rows sum to 1 removes its slowest mode,
    and Anderson's mixing of the last few steps removes the next: D. G. Anderson, "Iterative procedures for
    nonlinear integral equations", Journal of the ACM 12 (1965), 547-560. It takes no leak and no batch.
    """
    up, leaving = censored.rising, -censored.generator.diagonal()
    moves = censored.generator + np.diag(leaving)
    rising, turning = np.ascontiguousarray(moves[:up, :up]), np.ascontiguousarray(moves[:up, up:])
    rising_again, falling = np.ascontiguousarray(moves[up:, :up]), np.ascontiguousarray(moves[up:, up:])
    if not (turning.size and turning.any(axis=1).all()):
        return None
    waiting = 1 / (leaving[:up, None] + leaving[up:])
    psi = turning * waiting
    psi /= psi.sum(axis=1, keepdims=True)
    images, steps = np.zeros((2, _HISTORY, psi.size))
    for turn in range(_MOST_ITERATIONS):
        image = (turning + (rising + psi @ rising_again) @ psi + psi @ falling) * waiting
        sums = image.sum(axis=1, keepdims=True)
        image /= sums
        slot = turn % _HISTORY
        images[slot], steps[slot] = image.ravel(), (1 - psi / image).ravel()
        change = np.abs(steps[slot]).max()
        if change < _CONVERGED:
            is_sound = np.abs(sums - 1).max() < _ROW_SUM_TOLERANCE and image.min() > 0
            return np.asarray(image) if is_sound else None
        if turn > _FREE_TURNS and not change < 0.5**turn:
            break
        known = min(turn + 1, _HISTORY)
        products = steps[:known] @ steps[:known].T
        shares = np.linalg.solve(products + _RIDGE * np.diag(products.diagonal()), np.ones(known))
        psi = (shares / shares.sum() @ images[:known]).reshape(psi.shape)
    return None


def _by_doubling(censored: Censored) -> tuple[Array, Array]:
    """Doubles a layer until nothing crosses it. Its block Ru is then Ψ.

    The start is the Cayley transform inv(I - h G) (I + h G), which has the same limit as the exact thin
    layer: C.-H. Guo, B. Iannazzo and B. Meini, "On the doubling algorithm for a (shifted) nonsymmetric
    algebraic Riccati equation", SIAM Journal on Matrix Analysis and Applications 29 (2007), 1083-1100.
    """
    up, generator = censored.rising, censored.generator
    half_step = 1 / np.abs(diagonal(generator)).max()
    stay = leaky_inverse(generator * half_step, 1 + censored.leak * half_step)
    moved = np.eye(generator.shape[-1]) + generator * half_step
    if moved.dtype.kind != "c":
        moved = np.maximum(moved, 0)
    layer = stay @ np.concatenate([moved, 2 * half_step * censored.leak[..., None]], axis=-1)
    for _ in range(MOST_DOUBLINGS):
        before, layer = layer[..., :up, up:-1], doubled(layer, up)[0]
        psi, through = layer[..., :up, up:-1], np.abs(layer[..., :up, :up]).max(initial=0)
        has_converged = through < _RARE_CROSSING and np.allclose(psi, before, rtol=_CONVERGED, atol=0)
        if through < NEGLIGIBLE or has_converged:
            return psi, layer[..., :up, -1]
    raise SolveError("the level may never come back")
