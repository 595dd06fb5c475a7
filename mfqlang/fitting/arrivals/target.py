"""The replayed losses that a process should match, and its tuning to them by least squares."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mfqlang.fitting.arrivals.process import Process
from mfqlang.fitting.arrivals.station import Replay, process_losses
from mfqlang.fitting.sizes.sample import Array
from mfqlang.fitting.sizes.search import misfit, tuned_steps

# The aim is at the losses between the first and the last of these, and is looser below the second.
_LEAST_AIMED, _LEAST_WANTED, _MOST_AIMED = 3e-4, 1e-3, 0.5
# Tuning weighs the logarithm of a loss by the first of these, and by its standard error up to the second.
_TOLERANCE, _MOST_NOISE = 0.15, 0.35
# A tuned process is accepted within two standard errors, but always within the first of these, and never past the second.
_LEAST_ACCEPTED, _MOST_ACCEPTED = 0.18, 0.5
# Tuning counts a factor of e in a parameter as so many tolerances: the first, plus the second if every gap depends on it.
_LEAST_STIFFNESS, _STIFFNESS = 0.2, 5.0
# A tuning takes as many steps as fit in a few seconds, within these bounds. A solve of one room costs its states squared,
# plus an overhead. Counting work, and not time, gives the same file on a slow machine.
_LEAST_STEPS, _MOST_STEPS, _WORK, _OVERHEAD = 3, 12, 6_000_000, 350


class Target:
    def __init__(self, replay: Replay) -> None:
        # The first room where the replay loses less than the least aimed is kept, as a bound on the loss there.
        self._count = min(int((replay.losses[-1] >= _LEAST_AIMED).sum()) + 1, replay.losses.shape[1])
        losses = replay.losses[:, : self._count]
        self._aimed = losses <= _MOST_AIMED
        self._losses = losses[self._aimed]
        noise = np.minimum(replay.noise[:, : self._count][self._aimed], _MOST_NOISE)
        wanted = np.clip(self._losses, _LEAST_AIMED, _LEAST_WANTED)
        self._tolerances = np.hypot(_TOLERANCE, noise) * _LEAST_WANTED / wanted
        self._leeway = np.clip(2 * noise, _LEAST_ACCEPTED, _MOST_ACCEPTED) / np.hypot(_TOLERANCE, noise)

    def errors(self, process: Process) -> Array:
        """Each over its tolerance. Losses below the least aimed are all much the same."""
        losses = process_losses(process, self._count)[self._aimed]
        ratios = np.hypot(losses, _LEAST_AIMED) / np.hypot(self._losses, _LEAST_AIMED)
        return np.asarray(np.log(ratios) / self._tolerances)

    def misfit(self, process: Process) -> float:
        """At most 1 if the process is as near to the replay as the one that made the data would be."""
        return misfit(self.errors(process) / self._leeway)

    def tuned(self, process: Process) -> Process:
        """Rare moves set the slow time scales. They are the least known, and the freest to change."""
        gap, follows = process.gap, process.follows
        free = (follows > 0) & (follows < follows.max(axis=1, keepdims=True))

        def moved(changes: Array) -> Process:
            weights = follows.copy()
            weights[free] *= np.exp(changes[process.kinds :])
            return Process.of(gap.stages, gap.means * np.exp(changes[: process.kinds]), weights)

        usage = np.append(gap.shares * gap.stages, (gap.shares[:, None] * follows)[free])
        return self.nearest(moved, usage)

    def nearest(self, moved: Callable[[Array], Process], usage: Array) -> Process:
        """The best of a family of processes. `usage` is the share of the gaps that depend on each of its parameters."""
        stiffness = _LEAST_STIFFNESS + _STIFFNESS * np.sqrt(usage)
        work = len(usage) * self._count * (moved(0 * usage).gap.states ** 2 + _OVERHEAD)
        steps = min(max(_WORK // work, _LEAST_STEPS), _MOST_STEPS)
        return moved(tuned_steps(lambda changes: self.errors(moved(changes)), stiffness, steps))
