"""Layers: where a path that enters a band of levels leaves it.

A layer is one matrix. Its rows are the ports by which a path enters, rising (from below) and then
falling (from above). Its columns are the ports by which it leaves, and last its chance to leak:

    [[Tu, Ru, leaked],      Tu: up and through    Ru: up and back
     [Rd, Td, leaked]]      Rd: down and back     Td: down and through

With n ports its shape is (n, n + 1), and `up` is the number of rising ports. The functions here also take
a stack of such matrices.

The thinnest layer comes from a Taylor sum whose terms have both signs. Apart from one inverse, whose loss
`leaky_inverse` bounds, doubling only adds and multiplies chances. So at a real rate a tiny chance keeps its
relative accuracy. At a complex rate, terms can cancel.

Ru, Tu and Rd are Ψ(x), M(x) and H(x) of F. Guillemin, M.-A. Remiche and B. Sericola, "Busy period, congestion
analysis and loss probability in fluid queues", in Advanced Trends in Queueing Theory 1, ISTE and Wiley
(2020).
"""

from __future__ import annotations

from math import factorial, frexp

import numpy as np

from mfqlang.solve.blocks import Array
from mfqlang.solve.kernel.censored import Censored
from mfqlang.solve.markov.gth import leaky_inverse
from mfqlang.solve.markov.strip import transitive

# For a norm of at most 1, the first term left out is below 1/20! = 4e-19, a 500th of an ulp of 1.
TAYLOR_TERMS = 20
# A chance this small counts as zero. The least double with all its digits is 2.2e-308.
NEGLIGIBLE = 1e-305
# A width of 1 overflows after 1024 doublings, and the rest allow for a thinner start.
MOST_DOUBLINGS = 1100
# A chance below 2 to this power (2e-199) is given at that size, with the rest of its exponent apart.
# That leaves a factor of 1e100 for the products that it enters before they underflow.
RARE_EXPONENT = -660
# The Taylor sum keeps the digits of an entry that takes this few moves, or that is at least this large.
_FEW_MOVES, _LARGE_ENTRY = 4, 1e-6
# Rounding is divided by the chance of crossing a layer. Above this chance, too little is lost to repair.
_MOST_CROSSING_TO_REBALANCE = 0.01
# The coefficients 1/k!, in rows of four.
_TAYLOR = np.array([1 / factorial(k) for k in range(TAYLOR_TERMS)]).reshape(-1, 4)


def slope(censored: Censored) -> Array:
    """H, for which the flux through the ports obeys φ'(x) = φ(x) H."""
    matrix = censored.generator.copy()
    matrix[..., censored.rising :] *= -1
    return matrix


def fewest_parts(generator: Array) -> int:
    """Into how many thin layers a width must be cut, however small it is.

    An entry that takes k moves begins at the k-th term of a Taylor sum, and signs cancel in it. Among k
    layers or more, a path makes about one move in each, and the doubling that joins them adds chances of one
    sign.
    """
    size = generator.shape[-1]
    if size - 1 <= _FEW_MOVES:
        return 1
    rates = np.abs(generator)
    return 1 if rates.min() > _LARGE_ENTRY * rates.sum(axis=-1).max() else int(size)


def thin_exponential(matrix: Array) -> Array:
    """exp(matrix) for a norm of at most 1.

    A Taylor sum of fixed length, because scipy's expm shortens its sum for a small norm, and so loses
    the tiny entries that rare events are made of. It is taken by Horner's rule in the fourth power, as in
    M. Paterson and L. Stockmeyer, SIAM Journal on Computing 2 (1973), 60-66.
    """
    powers = np.empty((4, *matrix.shape), matrix.dtype)
    powers[0], powers[1] = np.eye(matrix.shape[-1]), matrix
    np.matmul(matrix, matrix, out=powers[2])
    np.matmul(powers[2], matrix, out=powers[3])
    fourth = powers[2] @ powers[2]
    flat = powers.reshape(4, -1)
    total: Array = (_TAYLOR[-1] @ flat).reshape(matrix.shape)
    for coefficients in _TAYLOR[-2::-1]:
        total = total @ fourth
        total += (coefficients @ flat).reshape(matrix.shape)
    return total


def thin_layer(slope: Array, leak: Array, up: int) -> Array:
    """A layer, from H (n, n) and the leak (n,), both times a width that makes |H| <= 1.

    E = exp(H) takes the flux at the bottom to that at the top. Solving for the flux that leaves gives
    Td = inv(E₋₋), Ru = -E₊₋ Td, Rd = Td E₋₊ and Tu = E₊₊ + Ru E₋₊.
    """
    size = leak.shape[-1]
    extended = np.zeros((*leak.shape[:-1], size + 1, size + 1), slope.dtype)
    extended[..., :size, :size], extended[..., :size, size] = slope, leak
    transfer = thin_exponential(extended)[..., :size, :]
    through = np.linalg.inv(transfer[..., up:, up:size])
    leaving_below = np.concatenate([-transfer[..., :up, up:size] @ through, through], axis=-2)
    layer: Array = leaving_below @ transfer[..., up:, :]
    layer[..., :up, :] += transfer[..., :up, :]
    layer[..., up:size] = leaving_below
    if layer.dtype.kind != "c":
        np.maximum(layer, 0, out=layer)
    return _conserving(layer)


def doubled(layer: Array, up: int, may_trap: bool = False) -> tuple[Array, Array]:
    """The layer stacked on itself, and the map from entering flux to the rising flux at the joint.

    With V = inv(I - Ru Rd): Tu ← Tu V Tu, Ru ← Ru + Tu V Ru Td, and their mirror images. The map has the
    shape (n, up). With `may_trap`, a path that would circle the joint for ever counts as leaked.
    """
    rising, falling = layer[..., :up, :], layer[..., up:, :]
    bounced = layer[..., up:-1] @ falling
    from_joint, from_top = bounced[..., :up, :], bounced[..., up:, :]
    returning = from_joint[..., :up].copy()
    from_joint[..., :up] = rising[..., :up]
    from_joint[..., -1] += rising[..., -1]
    if may_trap and layer.ndim == 2:
        leaves = from_joint.any(axis=-1)
        if not leaves.all():
            can_leave = transitive(returning != 0)[:, leaves].any(axis=1)
            from_joint[~can_leave, -1] = 1
    joint = bounced[..., :up] @ leaky_inverse(returning, from_joint.sum(axis=-1))
    stacked = joint @ from_joint
    stacked[..., :up, up:] += rising[..., up:]
    stacked[..., up:, :up] += falling[..., :up]
    stacked[..., up:, up:] += from_top[..., up:]
    stacked[..., up:, -1] += falling[..., -1]
    return _conserving(stacked), joint


def doubled_crossing(layer: Array, own: slice, other: slice, crossing: Array) -> tuple[Array, int]:
    """T V T, as a matrix whose largest entry is near 1, and an exponent of 2.

    `crossing` is T: any multiple of the layer's block from the ports `own` to themselves.
    """
    turned = layer[own, other] @ layer[other]
    leaving = turned[:, other].sum(axis=1) + turned[:, -1] + layer[own, own].sum(axis=1) + layer[own, -1]
    twice = crossing @ leaky_inverse(turned[:, own], leaving) @ crossing
    exponent = frexp(twice.max())[1]
    return np.ldexp(twice, -exponent), exponent


def rebalance(layer: Array, up: int, fluxes: list[Array]) -> None:
    """Scales Tu and Td in place, so that as much of each class's flux passes up as down.

    That holds exactly at zero mean drift, where rounding would otherwise act as a drift of one ulp.
    """
    for flux in fluxes:
        upward, downward = flux[:up] @ layer[:up, :up].sum(axis=1), flux[up:] @ layer[up:, up:-1].sum(axis=1)
        if 0 < upward < _MOST_CROSSING_TO_REBALANCE and downward > 0:
            layer[:up, :up][:, flux[:up] > 0] *= np.sqrt(downward / upward)
            layer[up:, up:-1][:, flux[up:] > 0] *= np.sqrt(upward / downward)
            _conserving(layer)


def _conserving(layer: Array) -> Array:
    """Rows sum to 1. Restoring that keeps rounding from doubling with the width."""
    layer /= layer.sum(axis=-1, keepdims=True)
    return layer
