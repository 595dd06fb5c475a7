"""Grows a process for dependent gaps by splitting its kinds, until it matches the replayed queue."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import ndimage
from scipy.sparse.csgraph import connected_components

from mfqlang.fitting.arrivals.hidden import Estimate, Sequence
from mfqlang.fitting.arrivals.process import Process
from mfqlang.fitting.arrivals.slow import LEAST_PHASES, find_cycle, ring, with_slow_pace
from mfqlang.fitting.arrivals.station import Replay
from mfqlang.fitting.arrivals.target import Target
from mfqlang.fitting.sizes.sample import Array
from mfqlang.fitting.sizes.search import priced
from mfqlang.progress import tracked

# Each step of the tuning solves a queue for every parameter, so all but a ring stay within these.
_MOST_KINDS, _MOST_STATES = 10, 32
# The search reads at most so many gaps, in so many stretches from all over the data.
_SEARCHED_GAPS, _STRETCHES = 60_000, 6
_TRIAL_PASSES, _PASSES, _FINAL_PASSES = 5, 30, 10
# Gains in log-likelihood for each gap: the passes stop below the first, and a process that meets the target below the second.
_CONVERGED, _NOTABLE_GAIN = 3e-6, 3e-3
_MOST_LAYERED_KINDS, _MOST_CANDIDATES = 12, 4
# A move that is expected less often than this in all the data is left out.
_LEAST_MOVES = 0.05
# A split leaves this much of each belief on the other side.
_BLUR = 0.02


def dependent_process(gaps: Array, replay: Replay, most_states: int) -> Process:
    target = Target(replay)
    path = _grown(
        Sequence(_excerpt(gaps), min(most_states, _MOST_STATES)), target, min(_MOST_KINDS, most_states)
    )
    found = []
    for process in tracked(_candidates(path, gaps, target, most_states), _MOST_CANDIDATES, "tunings"):
        score = target.misfit(process)
        if score <= 1:
            return process
        found.append((priced(score, process.gap.states), process))
    return min(found, key=lambda pair: pair[0])[1]


def _candidates(path: list[Process], gaps: Array, target: Target, most_states: int) -> Iterator[Process]:
    """The likeliest process, and then others with slower changes than likelihood finds."""

    def fitted(kinds: int, states: int) -> Process:
        process = next(process for process in reversed(path) if process.kinds <= min(kinds, states))
        if len(gaps) <= _SEARCHED_GAPS and process.gap.states <= states:
            return process
        whole = Sequence(gaps, states)
        return whole.improved(whole.start(process), _FINAL_PASSES, _CONVERGED * whole.size).process

    def tuned(process: Process) -> Process:
        return target.tuned(_pruned(process, len(gaps)))

    dense_states = min(most_states, _MOST_STATES)
    yield tuned(fitted(_MOST_KINDS, dense_states))
    cycle = find_cycle(gaps)
    if cycle and most_states >= LEAST_PHASES:
        yield ring(gaps, cycle, target, most_states)
    for layers in (1, 2):
        if dense_states >= 2**layers:
            process = fitted(_MOST_LAYERED_KINDS // 2**layers, dense_states // 2**layers)
            for _ in range(layers):
                process = tuned(with_slow_pace(process, target, len(gaps)))
            yield process


def _excerpt(gaps: Array) -> Array:
    if len(gaps) <= _SEARCHED_GAPS:
        return gaps
    parts = np.concatenate(
        [part[: _SEARCHED_GAPS // _STRETCHES] for part in np.array_split(gaps, _STRETCHES)]
    )
    return np.asarray(parts / parts.mean())


def _grown(sequence: Sequence, target: Target, most_kinds: int) -> list[Process]:
    """Ever larger processes, for as long as Schwarz's criterion and either the likelihood or the queue ask for more."""

    def merit(estimate: Estimate) -> float:
        return float(estimate.likelihood - estimate.process.kinds**2 * np.log(sequence.size) / 2)

    best = sequence.improved(sequence.guess(np.ones((1, sequence.size))), 1)
    path = [best.process]
    for _ in tracked(range(most_kinds - 1), most_kinds - 1, "kinds of gap"):
        splits = (beliefs for beliefs in _splits(sequence, best.beliefs) if len(beliefs) <= most_kinds)
        trials = (sequence.improved(sequence.guess(beliefs), _TRIAL_PASSES) for beliefs in splits)
        chosen = max(trials, key=merit, default=None)
        if chosen is None:
            break
        chosen = sequence.improved(chosen, _PASSES, _CONVERGED * sequence.size)
        gain = (merit(chosen) - merit(best)) / sequence.size
        if gain <= 0 or (gain < _NOTABLE_GAIN and target.misfit(best.process) <= 1):
            break
        best = chosen
        path.append(best.process)
    return path


def _splits(sequence: Sequence, beliefs: Array) -> Iterator[Array]:
    """Beliefs with more kinds: one kind is split by the gap's own length, or some are by the pace of the gaps around it."""
    logs = np.log(sequence.in_order)

    def halves(rows: Array, feature: Array) -> Array:
        above = np.where(feature > (rows @ feature).sum() / rows.sum(), 1 - _BLUR, _BLUR)
        return np.concatenate([rows * above, rows * (1 - above)])

    def split(kind: int, feature: Array) -> Array:
        return np.concatenate([np.delete(beliefs, kind, axis=0), halves(beliefs[kind : kind + 1], feature)])

    own = sequence.arranged(logs)
    for kind in range(len(beliefs)):
        yield split(kind, own)
    width = 8
    while width * 8 <= sequence.size and width < 5000:
        pace = sequence.arranged(ndimage.uniform_filter1d(logs, width + 1, mode="wrap"))
        if len(beliefs) > 1:
            yield halves(beliefs, pace)
        yield split(int(np.argmax([_contrast(row, own, pace) for row in beliefs])), pace)
        width *= 8


def _contrast(weights: Array, own: Array, pace: Array) -> float:
    """How strongly the gaps of one kind vary with the pace: their squared correlation, times their number."""
    covariance = np.cov(own, pace, aweights=weights, ddof=0)
    return float(weights.sum() * covariance[0, 1] ** 2 / (covariance[0, 0] * covariance[1, 1] + 1e-12))


def _pruned(process: Process, size: int) -> Process:
    """Without the moves that the data never make, unless the chain needs them to reach every kind."""
    kept = process.gap.shares[:, None] * process.follows * size >= _LEAST_MOVES
    if process.kinds == 1 or connected_components(kept, connection="strong")[0] > 1:
        return process
    return Process.of(process.gap.stages, process.gap.means, process.follows * kept)
