"""How much work an experiment may do."""

from __future__ import annotations

import time
from dataclasses import dataclass


@dataclass(frozen=True)
class Budget:
    """A number of events, which is reproducible, or else a number of seconds."""

    seconds: float
    events: int | None = None

    def shared_by(self, experiments: int) -> Budget:
        return Budget(self.seconds / experiments, self.events and max(1, self.events // experiments))

    @property
    def lanes(self) -> int:
        """More lanes are faster, but each path is shorter, and has less time to forget its start."""
        events = self.events or 1e6 * self.seconds
        return int(min(4096, max(64, events / 2500)))


class Meter:
    def __init__(self, budget: Budget) -> None:
        self._budget, self._started = budget, time.perf_counter()
        self.events = 0

    @property
    def spent(self) -> float:
        """The share of the budget that is gone."""
        if self._budget.events:
            return self.events / self._budget.events
        return (time.perf_counter() - self._started) / self._budget.seconds
