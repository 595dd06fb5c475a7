"""The queue that judges a law: Poisson jobs bring work to a buffer that drains at rate 1, and what overflows is lost.

Let G(B) be the chance that the same queue with no limit holds more than B. The limited queue's law is the unlimited one's,
cut at B and rescaled (Takács, 1967), so at load ρ it loses the share (1 - ρ) G / (ρ (1 - G)) of the work.
Jobs have mean 1 throughout. A table has a row for each load, and a column for each buffer.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from mfqlang.fitting.sizes.erlangs import Erlangs
from mfqlang.fitting.sizes.sample import Array, Sample

LOADS = np.array([0.3, 0.5, 0.7, 0.9])
_CELLS = 2048
# The transform runs round a circle on which the terms that wrap around are damped by this factor.
_DAMPING = 1e-10


def buffers(count: int) -> Array:
    return np.ldexp(np.ones(count), np.arange(count))


def _losses(tails: Array) -> Array:
    return np.asarray(np.maximum(tails, 0) / (1 - tails) * (1 / LOADS[:, None] - 1))


def law_losses(law: Erlangs, count: int) -> Array:
    """G(B) = a exp((T + t a) B) 1, where a = ρ α (-T)⁻¹ and t = -T 1 (Neuts, 1981)."""
    within = law.subgenerator()
    starts = np.outer(LOADS, np.repeat(law.shares / law.rates, law.stages))
    step = linalg.expm(within - within.sum(axis=1)[:, None] * starts[:, None, :])
    tails = np.empty((len(LOADS), count))
    for column in range(count):
        tails[:, column] = (starts * step.sum(axis=2)).sum(axis=1)
        step = step @ step
    return _losses(tails)


def sample_losses(sample: Sample, count: int) -> Array:
    """Jobs are drawn independently from the sample, and the Pollaczek-Khinchine formula gives G without simulation.

    The residual size is moved to a lattice in a way that keeps its mean. If its tail there has the generating function T,
    then G has ρT / (1 - ρ + ρ (1 - z) T).
    """
    points = 4 * _CELLS
    radius = _DAMPING ** (1 / points)
    z = radius * np.exp(-2j * np.pi * np.arange(points // 2 + 1) / points)
    loads = LOADS[:, None]
    tails = np.empty((len(LOADS), count))
    for column, buffer in enumerate(buffers(count)):
        cell = buffer / (_CELLS + 0.5)
        residual = -np.diff(sample.squared_excess(cell * np.arange(points + 1.0))) / (2 * cell)
        transform = np.fft.rfft(residual * radius ** np.arange(points))
        whole = loads * transform / (1 - loads + loads * (1 - z) * transform)
        tails[:, column] = np.fft.irfft(whole)[:, _CELLS] / radius**_CELLS
    return _losses(tails)
