"""Two priorities by eigenvectors of the transformed forward equations. It shares nothing with the solver."""

import math

import numpy as np
from scipy.linalg import eig, null_space


def _roots(matrix, drift, count, side):
    """The `count` finite roots z of det(matrix - z diag(drift)) that lie farthest to one side, and their vectors."""
    values, vectors = eig(matrix, np.diag(drift))
    finite = np.flatnonzero(np.abs(values) < 1e9)
    chosen = finite[np.argsort(-side * values[finite].real)[:count]]
    return values[chosen], vectors[:, chosen]


class TwoClasses:
    def __init__(self, generator, upper, lower, drain):
        self.generator, self.lower, self.drift = generator, lower, upper - drain
        self.law = null_space(generator.T)[:, 0]
        self.law /= self.law.sum()
        self.total_drift = total = self.drift + lower
        # P(total > x, state) = Σ modes[k] exp(rates[k] x).
        self.rates, left = _roots(generator.T, total, (total > 0).sum(), -1)
        self.modes = (left * np.linalg.solve(left[total > 0], self.law[total > 0])).T
        self.empty = self.law - self.modes.sum(axis=0).real

    def level(self, s):
        """E[exp(-sY); state]. The joint transform of both levels has no pole in the right half plane."""
        falls, matrix = self.drift < 0, self.generator - s * np.diag(self.lower)
        roots, right = _roots(matrix, self.drift, falls.sum(), 1)
        known = s * self.empty * self.total_drift
        served = np.zeros(len(falls), complex)
        served[falls] = np.linalg.solve(right[falls].T, -(known @ right) / (roots - s))
        return np.linalg.solve(matrix.T, s * served - known)

    def delay(self, s):
        """E exp(-sD). The transform h(x) of the passage down from x solves drift h' + (Q - s) h = 0."""
        falls = self.drift < 0
        roots, right = _roots(self.generator - s * np.eye(len(falls)), self.drift, falls.sum(), 1)
        passage = right * np.linalg.solve(right[falls], np.ones(falls.sum()))
        waits = (self.modes * self.lower) @ passage * (-self.rates[:, None] / (roots - self.rates[:, None]))
        return (waits.sum() + self.empty @ self.lower) / (self.law @ self.lower)


def tail(transform, x):
    """P(X > x) to about 1e-9, by Abate and Whitt's Euler summation."""
    damping, terms, averaged = 21.0, 40, 14
    rates = (damping + 2j * np.pi * np.arange(terms + averaged + 1)) / (2 * x)
    series = np.array([((1 - np.sum(transform(s))) / s).real * (-1) ** k for k, s in enumerate(rates)])
    series[0] /= 2
    weights = [math.comb(averaged, k) / 2**averaged for k in range(averaged + 1)]
    return math.exp(damping / 2) / x * np.cumsum(series)[terms:] @ weights
