"""Ψ at rates s whose real part is negative, as the tilt of a far tail needs.

The leak is negative there, and doubling would subtract layers that grow without bound. Newton's method solves the
Riccati equation of `riccati.py` without them. From Ψ = 0 it rises to the least non-negative solution, if there is one:
C.-H. Guo and A. J. Laub, "On the iterative solution of a class of nonsymmetric algebraic Riccati equations", SIAM
Journal on Matrix Analysis and Applications 22 (2000), 376-391.
"""

from __future__ import annotations

import numpy as np

from mfqlang.solve.blocks import Array, SolveError, times
from mfqlang.solve.kernel.censored import Censored

# The steps shrink quadratically, so one of this relative size leaves only rounding.
_LAST_STEP, _MOST_STEPS = 1e-10, 40
# Up to this many unknowns, Sylvester's equation is quickest as one linear system for the whole batch.
_MOST_AS_ONE_SYSTEM = 64
# A chance that is negative by less than this share of the largest is only rounding.
_ROUNDING = 1e-12


def continued_return(censored: Censored) -> tuple[Array, Array]:
    """As `first_return`. It raises `SolveError` at a real rate where the transform is not finite."""
    up, generator, leak = censored.rising, censored.generator, censored.leak
    if not np.isfinite(generator).all():
        raise _divergent()
    rising, turning = generator[..., :up, :up], generator[..., :up, up:]
    rising_again, falling = generator[..., up:, :up], generator[..., up:, up:]
    psi = np.zeros_like(turning)
    for _ in range(_MOST_STEPS):
        growth = rising + psi @ rising_again
        residual = turning + growth @ psi + psi @ falling
        step = _sylvester(growth, falling + rising_again @ psi, -residual)
        psi = psi + step
        if not np.isfinite(psi).all():
            raise _divergent()
        if not rising_again.any() or (_largest(step) <= _LAST_STEP * _largest(psi)).all():
            break
    else:
        raise _divergent()
    growth = rising + psi @ rising_again
    if generator.dtype.kind != "c" and psi.size:
        # Past a pole the equation still has solutions, but they are no sums over paths.
        gap = _top_eigenvalue(growth) + _top_eigenvalue(falling + rising_again @ psi)
        is_negative = psi.min(axis=(-2, -1)) < -_ROUNDING * _largest(psi)
        if (gap >= 0).any() or is_negative.any() or (censored.time_resting < 0).any():
            raise _divergent()
    leaking = leak[..., :up] + times(leak[..., up:], psi.mT)
    leaked = np.linalg.solve(-growth, leaking[..., None])[..., 0]
    # As in `first_return`, an error in these sums would grow with each overloaded color.
    total = psi.sum(axis=-1) + leaked
    return psi / total[..., None], leaked / total


def _divergent() -> SolveError:
    return SolveError("the transform is not finite at this rate")


def _largest(matrices: Array) -> Array:
    return np.asarray(np.abs(matrices).max(axis=(-2, -1), initial=0))


def _top_eigenvalue(matrices: Array) -> Array:
    return np.asarray(np.linalg.eigvals(matrices).real.max(axis=-1))


def _sylvester(left: Array, right: Array, known: Array) -> Array:
    """The X with left X + X right = known, for each member of a batch."""
    *batch, rows, columns = known.shape
    if rows * columns <= _MOST_AS_ONE_SYSTEM or columns == 1:
        system = np.einsum("...ik,jl->...ijkl", left, np.eye(columns))
        system = system + np.einsum("ik,...lj->...ijkl", np.eye(rows), right)
        flat = system.reshape(*batch, rows * columns, rows * columns)
        return np.asarray(
            np.linalg.solve(flat, known.reshape(*batch, rows * columns, 1)).reshape(known.shape)
        )
    from scipy.linalg import solve_sylvester

    solutions = [solve_sylvester(left[member], right[member], known[member]) for member in np.ndindex(*batch)]
    return np.array(solutions).reshape(known.shape)
