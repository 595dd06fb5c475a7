"""The tails of a queue with one unbounded regime, as p exp(Kx) C with a small triangular K.

The entries of p exp(Kx) are orthonormal on x > 0, for K + Kᵀ = -pᵀp: the Takenaka-Malmquist functions with the poles
zⱼ = -Kⱼⱼ. A mode exp(λx) has the coefficients p (-λ - K)⁻¹, and misses its sum by the share |Π (λ + zⱼ) / (λ - zⱼ)|.
As in `modes.py`, most of the tail's decay is taken out first, so that what is missed decays nearly as fast.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from mfqlang.solve.blocks import Array, SolveError
from mfqlang.solve.sparse.factor import Sparse
from mfqlang.solve.sparse.law import Expansion, SparseLaw

# The share of any mode that may be missed, which is below the accuracy of the resolvents.
_MISSED, _MOST_POLES = 1e-14, 400
# The noise in a coefficient, as a share of the first.
_ROUNDING = 1e-13


def orthonormal(poles: Array) -> tuple[Array, Array]:
    """p and K."""
    initial = np.sqrt(2 * poles)
    return initial, np.diag(poles) - np.triu(np.outer(initial, initial))


def as_exponentials(law: SparseLaw, weights: Sparse) -> tuple[Array, Array, Array]:
    """p, K and C times the `weights`, which have a row for each state.

    C is (poles, variants, columns): the solution, and then those that estimate its error.
    """
    centre = law.modes[0].centre
    poles = _poles(law.solution.fits[0].points, law.system.decay_rates[0] + centre)
    initial, growth = orthonormal(poles)
    summing = sparse.csr_array(weights.T @ sparse.diags_array(law.root))
    solved, corrected = (
        np.array([summing @ vector for vector in each.vectors[0]]) for each in (law.solution, law.correction)
    )

    def coefficients(expansion: Expansion, vectors: Array = solved) -> Array:
        fit = expansion.fits[0]
        decays = fit.points.real < 0
        rates = -fit.points[decays]
        sums = poles[:, None] + rates
        earlier = np.cumprod(np.vstack([np.ones_like(rates), (rates - poles[:-1, None]) / sums[:-1]]), axis=0)
        values = np.zeros((len(poles), len(decays)), rates.dtype)
        values[:, decays] = initial[:, None] * earlier / sums
        return np.asarray((fit(values) @ vectors).real)

    best = coefficients(law.solution)
    # The other variants share the rounding of the vectors, and what the poles miss.
    rounded = best + _ROUNDING * np.outer(initial[0] / initial, best[0])
    variants = [
        best,
        rounded,
        best + coefficients(law.correction, corrected),
        *map(coefficients, law.thinned),
    ]
    return initial, growth + centre * np.eye(len(poles)), np.stack(variants, axis=1)


def _poles(modes: Array, decay_rate: float) -> Array:
    """First the slowest mode, so that far tails keep their digits, and then always the one that is missed most."""
    modes = modes[modes.real < -decay_rate]
    poles, missed = [decay_rate], np.ones(len(modes))
    while len(poles) < _MOST_POLES:
        missed = missed * np.abs((modes + poles[-1]) / (modes - poles[-1]))
        if missed.max(initial=0) < _MISSED:
            return np.array(poles)
        poles.append(abs(modes[missed.argmax()]))
    raise SolveError("the level's law oscillates too much for resolvents")
