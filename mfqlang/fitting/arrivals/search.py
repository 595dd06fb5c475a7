"""Grows a process for dependent gaps by splitting its kinds, and tunes it to the replayed queue."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from mfqlang.fitting.arrivals.hidden import Estimate, Sequence
from mfqlang.fitting.arrivals.process import Process
from mfqlang.fitting.arrivals.station import Replay, process_losses
from mfqlang.fitting.sizes.sample import Array
from mfqlang.fitting.sizes.search import WORTHWHILE, misfit, tuned_steps
from mfqlang.progress import tracked

_MOST_KINDS = 10
# The search reads at most so many gaps, in so many stretches from all over the data.
_SEARCHED_GAPS, _STRETCHES = 60_000, 6
_TRIAL_PASSES, _PASSES, _FINAL_PASSES = 5, 30, 10
# Gains in log-likelihood for each gap: the passes stop below the first, and a process that meets the target below the second.
_CONVERGED, _NOTABLE_GAIN = 3e-6, 3e-3
_LEAST_AIMED, _MOST_AIMED = 3e-4, 0.5
# A loss may miss by this share, plus its standard error up to the second.
_LOSS_TOLERANCE, _MOST_NOISE = 0.04, 0.1
# Tuning counts a factor of e in a parameter as so many tolerances: the first, plus the second if every gap depends on it.
_LEAST_STIFFNESS, _STIFFNESS = 0.5, 15.0
_TUNING_STEPS = 10
# A move that is expected less often than this in all the data is left out.
_LEAST_MOVES = 0.05
# A split leaves this much of each belief on the other side.
_BLUR = 0.02


class _Target:
    """The replayed losses that a process should match."""

    def __init__(self, replay: Replay) -> None:
        self._count = max(1, int((replay.losses[-1] >= _LEAST_AIMED).sum()))
        losses = replay.losses[:, : self._count]
        self._aimed = (losses >= _LEAST_AIMED) & (losses <= _MOST_AIMED)
        self._losses = losses[self._aimed]
        noise = np.minimum(replay.noise[:, : self._count][self._aimed], _MOST_NOISE)
        # The aim loosens outside the losses from 1e-3 to 1e-1.
        self._tolerances = (_LOSS_TOLERANCE + noise) * np.maximum(1, 1e-3 / self._losses)

    def errors(self, process: Process) -> Array:
        offset = _LEAST_AIMED / 100
        ratios = (process_losses(process, self._count)[self._aimed] + offset) / (self._losses + offset)
        return np.asarray(np.log(ratios) / self._tolerances)

    def misfit(self, process: Process) -> float:
        return misfit(self.errors(process))

    def tuned(self, process: Process) -> Process:
        """Rare moves set the slow time scales. They are the least known, and the freest to change."""
        gap, follows = process.gap, process.follows
        free = (follows > 0) & (follows < follows.max(axis=1, keepdims=True))

        def moved(changes: Array) -> Process:
            weights = follows.copy()
            weights[free] *= np.exp(changes[process.kinds :])
            return Process.of(gap.stages, gap.means * np.exp(changes[: process.kinds]), weights)

        usage = np.append(gap.shares * gap.stages, (gap.shares[:, None] * follows)[free])
        stiffness = _LEAST_STIFFNESS + _STIFFNESS * np.sqrt(usage)
        return moved(tuned_steps(lambda changes: self.errors(moved(changes)), stiffness, _TUNING_STEPS))


def dependent_process(gaps: Array, replay: Replay, most_states: int) -> Process:
    target = _Target(replay)
    path = _grown(Sequence(_excerpt(gaps), most_states), target, min(_MOST_KINDS, most_states))
    whole = Sequence(gaps, most_states)
    found: list[tuple[float, Process]] = []
    for process in tracked(path[:-3:-1], 2, "tunings"):
        if len(gaps) > _SEARCHED_GAPS:
            process = whole.improved(whole.start(process), _FINAL_PASSES, _CONVERGED * whole.size).process
        process = target.tuned(_pruned(process, len(gaps)))
        found.append((target.misfit(process), process))
        if found[-1][0] <= 1:
            return process
    least = min(score for score, _ in found)
    return next(process for score, process in reversed(found) if score * WORTHWHILE <= least)


def _excerpt(gaps: Array) -> Array:
    if len(gaps) <= _SEARCHED_GAPS:
        return gaps
    parts = np.concatenate(
        [part[: _SEARCHED_GAPS // _STRETCHES] for part in np.array_split(gaps, _STRETCHES)]
    )
    return np.asarray(parts / parts.mean())


def _grown(sequence: Sequence, target: _Target, most_kinds: int) -> list[Process]:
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
    from scipy.sparse.csgraph import connected_components

    kept = process.gap.shares[:, None] * process.follows * size >= _LEAST_MOVES
    if process.kinds == 1 or connected_components(kept, connection="strong")[0] > 1:
        return process
    return Process.of(process.gap.stages, process.gap.means, process.follows * kept)
