"""Ψ: the phase in which the level first comes back to where it began to rise.

It is the least solution of G₊₋ + G₊₊ Ψ + Ψ G₋₋ + Ψ G₋₊ Ψ = 0, equation (4) of Van Houdt, "Colored Markov
Modulated Fluid Queues".
"""

from __future__ import annotations

import numpy as np

from mfqlang.solve.blocks import Array, SolveError, diagonal, times
from mfqlang.solve.kernel.censored import Censored
from mfqlang.solve.kernel.layer import MOST_DOUBLINGS, NEGLIGIBLE, doubled
from mfqlang.solve.markov.gth import leaky_inverse

_MOST_RESOLVENTS = 8
_LONGEST_SERIES = 16
_MOST_ITERATIONS, _HISTORY = 50, 6


def first_return(medium: Censored) -> tuple[Array, Array]:
    """Ψ, and the chance of leaking instead. Without a leak, the medium must drift down."""
    up, generator, leak = medium.rising, medium.generator, medium.leak
    psi = None if generator[..., up:, :up].any() else _by_substitution(medium)
    if psi is None:
        psi, leaked = _by_doubling(medium)
    elif leak.any():
        stay = leaky_inverse(generator[..., :up, :up], generator[..., :up, up:].sum(axis=-1) + leak[..., :up])
        leaked = times(leak[..., :up] + times(leak[..., up:], psi.mT), stay.mT)
    else:
        leaked = leak[..., :up]
    # Under overload, an error in these sums would grow by the load with each color.
    total = psi.sum(axis=-1) + leaked
    return psi / total[..., None], leaked / total


def _by_substitution(medium: Censored) -> Array | None:
    """The Sylvester equation (12), if no rising phase comes back to itself, as in most jump sizes."""
    up, generator = medium.rising, medium.generator
    leaving = -diagonal(generator)[..., :up]
    by_rate: dict[bytes, list[int]] = {}
    for phase in range(up):
        by_rate.setdefault(leaving[..., phase].tobytes(), []).append(phase)
    if len(by_rate) > _MOST_RESOLVENTS:
        return None
    resolvents = [
        (rows, leaky_inverse(generator[..., up:, up:], medium.leak[..., up:] + leaving[..., rows[0], None]))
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


def by_iteration(medium: Censored) -> Array | None:
    """Ψ of a stable medium that forgets its phase fast; None as soon as the iteration proves slow.

    The plain iteration converges at the rate of the load. Making the rows sum to 1 removes its slowest mode, and
    Anderson's mixing of the last few steps removes the next.
    """
    up, leaving = medium.rising, -medium.generator.diagonal()
    moves = medium.generator + np.diag(leaving)
    rising, turning, rising_again, falling = (
        np.ascontiguousarray(b) for rows in np.vsplit(moves, [up]) for b in np.hsplit(rows, [up])
    )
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
        images[turn % _HISTORY], steps[turn % _HISTORY] = image.ravel(), (1 - psi / image).ravel()
        change = np.abs(steps[turn % _HISTORY]).max()
        if change < 1e-14:
            return np.asarray(image) if np.abs(sums - 1).max() < 1e-13 and image.min() > 0 else None
        if turn > 4 and not change < 0.5**turn:
            break
        known = min(turn + 1, _HISTORY)
        products = steps[:known] @ steps[:known].T
        shares = np.linalg.solve(products + 1e-10 * np.diag(products.diagonal()), np.ones(known))
        psi = (shares / shares.sum() @ images[:known]).reshape(psi.shape)
    return None


def _by_doubling(medium: Censored) -> tuple[Array, Array]:
    """The layer kernel from a Cayley start, which has the same limit as the exact thin layer."""
    up, generator = medium.rising, medium.generator
    half_step = 1 / np.abs(diagonal(generator)).max()
    stay = leaky_inverse(generator * half_step, 1 + medium.leak * half_step)
    moved = np.eye(generator.shape[-1]) + generator * half_step
    layer = stay @ np.concatenate(
        [moved if moved.dtype.kind == "c" else np.maximum(moved, 0), 2 * half_step * medium.leak[..., None]],
        axis=-1,
    )
    for _ in range(MOST_DOUBLINGS):
        before, layer = layer[..., :up, up:-1], doubled(layer, up)[0]
        psi, through = layer[..., :up, up:-1], np.abs(layer[..., :up, :up]).max(initial=0)
        if through < NEGLIGIBLE or (through < 1e-17 and np.allclose(psi, before, rtol=1e-14, atol=0)):
            return psi, layer[..., :up, -1]
    raise SolveError("the level may never come back")
