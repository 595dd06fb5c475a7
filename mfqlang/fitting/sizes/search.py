"""The smallest mixture of Erlang laws that meets a target.

Likelihood proposes mixtures of each size. It cares little for the rare values that fill a queue, so the best of them are
then tuned to the target by least squares.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import optimize

from mfqlang.fitting.sizes.erlangs import Erlangs, first_guesses, improved
from mfqlang.fitting.sizes.sample import NEGLIGIBLE, Array, Sample
from mfqlang.progress import tracked

# A law's errors, each over its tolerance.
Errors = Callable[[Erlangs], Array]

_SIZES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 100)
_BRANCHES = (1, 2, 3, 4, 5, 6, 8)
_BODY_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9, 0.97)
# E min(X, x) may miss by this share of itself, plus this share of the mean, plus the sample's noise.
_BODY_TOLERANCE, _BODY_SLACK = 0.01, 0.003
# It may also miss by as much as a blur of this share in the values would change it.
_BLUR = 0.2
# Tuning counts a factor of e in a share or a mean as an error of this many tolerances, and never goes past the reach.
_STIFFNESS, _REACH = 0.5, 4.0
_TUNED_PER_SIZE, _TUNING_STEPS = 2, 12
# If no fit meets the target, each one's misfit is multiplied by its states to this power.
_PRICE_OF_STATES = 0.15


def misfit(errors: Array) -> float:
    """At most 1 if every error is within its tolerance."""
    return float(np.abs(errors).max(initial=0))


def priced(score: float, states: int) -> float:
    return float(score * states**_PRICE_OF_STATES)


def tuned_steps(errors: Callable[[Array], Array], stiffness: Array, steps: int) -> Array:
    """The changes x, in the logarithms of some parameters, that minimize |errors(x)|² + |stiffness x|²."""

    def residuals(changes: Array) -> Array:
        return np.append(errors(np.clip(changes, -_REACH, _REACH)), stiffness * changes)

    found = optimize.least_squares(residuals, np.zeros(len(stiffness)), max_nfev=steps, ftol=0.01)
    return np.asarray(np.clip(found.x, -_REACH, _REACH))


def _tuned(law: Erlangs, errors: Errors) -> Erlangs:
    branches = len(law.means)

    def moved(changes: Array) -> Erlangs:
        shares, means = np.exp(changes).reshape(2, branches) * [law.shares, law.means]
        return Erlangs(shares / shares.sum(), law.stages, means).with_unit_mean()

    if branches == 1:
        return law
    return moved(tuned_steps(lambda x: errors(moved(x)), np.full(2 * branches, _STIFFNESS), _TUNING_STEPS))


def _with_body(sample: Sample, in_queue: Errors) -> Errors:
    """Adds the shape of the law, as E min(X, x) at several x, since it may feed other queues."""
    quantiles = np.maximum(np.quantile(sample.values, _BODY_QUANTILES), NEGLIGIBLE)
    limits = np.unique(np.append(quantiles, np.sqrt(quantiles[1:] * quantiles[:-1])))
    wanted = sample.limited_means(limits)
    # An atom is a corner of that curve, which every phase-type law rounds off.
    corners = (
        wanted - (sample.limited_means(limits * (1 - _BLUR)) + sample.limited_means(limits * (1 + _BLUR))) / 2
    )
    tolerances = wanted * (_BODY_TOLERANCE + sample.size**-0.5) + _BODY_SLACK + corners
    return lambda law: np.append(in_queue(law), (law.limited_means(limits) - wanted) / tolerances)


def smallest_law(sample: Sample, in_queue: Errors, most_states: int) -> Erlangs:
    errors = _with_body(sample, in_queue)
    sizes = [*(size for size in _SIZES if size < most_states), most_states]
    found: list[tuple[float, Erlangs]] = []
    for states in tracked(sizes, len(sizes), "sizes of law"):
        guesses = [
            law for count in _BRANCHES if count <= states for law in first_guesses(sample, count, states)
        ]
        laws = [improved(law, sample, states) for law in guesses + [law for _, law in found[-1:]]]
        distinct: dict[tuple[int, ...], Erlangs] = {}
        for law in sorted(laws, key=lambda law: float(np.linalg.norm(errors(law)))):
            distinct.setdefault(tuple(law.stages[np.argsort(law.means)]), law)
        best = list(distinct.values())[:_TUNED_PER_SIZE]
        scored = [(misfit(errors(law)), law) for law in (_tuned(law, errors) for law in best)]
        found.append(min(scored, key=lambda pair: (max(pair[0], 1), pair[1].states)))
        if found[-1][0] <= 1:
            return found[-1][1]
    return min(found, key=lambda pair: priced(pair[0], pair[1].states))[1]
