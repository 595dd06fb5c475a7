"""Slow changes in the pace of arrivals. They add little to the likelihood of each gap, but they fill large buffers."""

from __future__ import annotations

import itertools

import numpy as np

from mfqlang.fitting.arrivals.process import Process
from mfqlang.fitting.arrivals.target import Target
from mfqlang.fitting.sizes.sample import NEGLIGIBLE, Array

LEAST_PHASES, _MOST_PHASES, _KNOTS = 4, 64, 5
# A cycle repeats so often, holds so many events, and has this many times the power of the frequencies around it.
_LEAST_CYCLES, _LEAST_EVENTS, _PROMINENCE = 5, 32, 50.0
_PADDING, _NEIGHBOURS = 8, 16
# The grid of first guesses at a pace: the share of the gaps in its fast spells, and their length over that of the others.
_FAST_SHARES, _SHORTENINGS = (0.1, 0.5), (0.5, 0.65, 0.8)
_SHORTEST_SPELL = 16


def with_slow_pace(process: Process, target: Target, size: int) -> Process:
    """Two copies of the process, one faster than the other, which take turns in the spells that best meet the target."""
    gap = process.gap

    def layered(share: float, shortening: float, spell: float) -> Process:
        ending, starting = 1 / spell, share / (1 - share) / spell
        turns = np.array([[1 - ending, ending], [starting, 1 - starting]])
        # At a turn, the kind of gap is drawn afresh.
        follows = np.kron(np.diag(turns.diagonal()), process.follows)
        follows += np.kron(turns * (1 - np.eye(2)), Process.renewal(gap).follows)
        return Process.of(np.tile(gap.stages, 2), np.append(gap.means * shortening, gap.means), follows)

    spells = [_SHORTEST_SPELL * 4.0**k for k in range(7) if not k or _SHORTEST_SPELL * 4**k < size / 4]
    guesses = itertools.starmap(layered, itertools.product(_FAST_SHARES, _SHORTENINGS, spells))
    return min(guesses, key=lambda guess: float(np.linalg.norm(target.errors(guess))))


def find_cycle(gaps: Array) -> float | None:
    """The period of the highest peak in the periodogram of the counts, if it stands out."""
    bins = len(gaps) // (_LEAST_EVENTS // 4)
    if bins < 8 * _LEAST_CYCLES:
        return None
    counts = np.histogram(np.cumsum(gaps), bins, (0, len(gaps)))[0]
    power = np.abs(np.fft.rfft(counts - counts.mean(), _PADDING * bins)) ** 2
    lowest = _PADDING * _LEAST_CYCLES
    peak = lowest + int(np.argmax(power[lowest : len(power) // 2]))
    reach = min(_PADDING * _NEIGHBOURS, peak)
    if power[peak] <= _PROMINENCE * np.median(power[peak - reach : peak + reach]):
        return None
    return _PADDING * len(gaps) / peak


def ring(gaps: Array, period: float, target: Target, most_states: int) -> Process:
    """Phases of the cycle in turn, each with as many events, and with exponential gaps of its own mean.

    The length of a chain's cycle varies, which lengthens its queues. Tuning makes up for that in the period, and in
    the means from the shortest to the longest.
    """
    phases = min(_MOST_PHASES, most_states, int(period / 2))
    moments = (np.cumsum(gaps) - gaps / 2) % period
    means = np.array([part.mean() for part in np.array_split(gaps[np.argsort(moments)], phases)])
    logs = np.log(np.maximum(means, NEGLIGIBLE))
    knots = np.linspace(logs.min(), logs.max(), _KNOTS)

    def moved(changes: Array) -> Process:
        onward = min(phases / period * np.exp(changes[0]), 0.5)
        return Process.ring(np.exp(logs + np.interp(logs, knots, changes[1:])), onward)

    return target.nearest(moved, np.append(1 / period, np.full(_KNOTS, 1 / _KNOTS)))
