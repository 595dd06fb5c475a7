"""Regimes in a series: classes of its values, and a Gaussian hidden Markov model that starts from them.

The model is fitted by expectation and maximisation, as in L. Rabiner, "A tutorial on hidden Markov models and selected
applications in speech recognition", Proceedings of the IEEE 77 (1989), 257-286.
"""

from __future__ import annotations

import numpy as np

from mfqlang.fitting.rates import compiled
from mfqlang.solve.blocks import Array

_MOST_PASSES = 30
# A long series has fewer passes, which take about this many samples in all.
_SAMPLES_IN_ALL_PASSES = 3_000_000
# The passes end when the log-likelihood gains less than this for each sample.
_LEAST_GAIN = 1e-4
# No regime is narrower than this part of the series' spread. Else one of equal values would be infinitely likely.
_LEAST_SPREAD = 0.03
# No move and no value is ruled out altogether.
_LEAST_COUNT, _LEAST_LIKELIHOOD = 1e-6, 1e-100


def numbered(labels: Array) -> Array:
    """The same labels as 0, 1, 2 and so on, in their order, with none unused."""
    return np.asarray((np.cumsum(np.bincount(labels) > 0) - 1)[labels])


def means_by(labels: Array, values: Array) -> Array:
    return np.asarray(np.bincount(labels, values) / np.bincount(labels))


def moves_between(origins: Array, targets: Array) -> Array:
    """How often each label of the first kind is followed by each of the second."""
    rows, columns = origins.max() + 1, targets.max() + 1
    return np.bincount(origins * columns + targets, minlength=rows * columns).reshape(rows, columns)


def value_classes(values: Array, count: int) -> Array:
    """At most `count` classes of similar values, from low to high, by Lloyd's method."""
    ordered = np.sort(values)
    sums = np.insert(np.cumsum(ordered), 0, 0)
    # Halfway between equal shares and equal widths, both common and outlying values get a class.
    places = np.arange(1, count) / count
    cuts = (np.quantile(ordered, places) + ordered[0] + places * (ordered[-1] - ordered[0])) / 2
    for _ in range(_MOST_PASSES):
        edges = np.unique([0, *np.searchsorted(ordered, cuts), len(ordered)])
        centres = np.diff(sums[edges]) / np.diff(edges)
        cuts = (centres[1:] + centres[:-1]) / 2
    return numbered(np.searchsorted(cuts, values))


def hidden_regimes(values: Array, count: int) -> Array:
    """The likeliest of at most `count` regimes at each sample."""
    labels = value_classes(values, count)
    size, least = labels.max() + 1, _LEAST_SPREAD * values.std()
    if size == 1:
        return labels
    posterior, counts = np.eye(size)[labels], moves_between(labels, np.roll(labels, -1)) + 1.0
    best = -np.inf
    for _ in range(min(_MOST_PASSES, max(3, _SAMPLES_IN_ALL_PASSES // len(values)))):
        weights = posterior.sum(axis=0)
        squares = (values[:, None] - values @ posterior / weights) ** 2
        variances = np.maximum(np.einsum("ti,ti->i", posterior, squares) / weights, least**2)
        likelihoods = np.exp(squares / (-2 * variances)) * (least / np.sqrt(variances)) + _LEAST_LIKELIHOOD
        moves, counts = counts / counts.sum(axis=1, keepdims=True), np.full((size, size), _LEAST_COUNT)
        likelihood = compiled.forward_backward(likelihoods, moves, posterior, counts)
        if likelihood - best < _LEAST_GAIN * len(values):
            break
        best = likelihood
    return numbered(posterior.argmax(axis=1))


def split_by_value(regimes: Array, values: Array, count: int) -> Array:
    """Each regime's samples in at most `count` classes of their own."""
    labels = regimes * count
    for regime in range(regimes.max() + 1):
        labels[regimes == regime] += value_classes(values[regimes == regime], count)
    return numbered(labels)
