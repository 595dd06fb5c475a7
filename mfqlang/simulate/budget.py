"""How much work a simulation may do."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace

# With a precision to reach, the first look at a model is sized as for a run of this long.
_PLANNED_SECONDS, _PLANNED_EVENTS = 4.0, 40_000_000


@dataclass(frozen=True)
class Budget:
    """A number of events, which is reproducible, or else of seconds. With a `precision`, that is only a limit."""

    seconds: float
    events: int | None = None
    precision: float | None = None
    jobs: int = 1

    def shared_by(self, count: float) -> Budget:
        return replace(
            self, seconds=self.seconds / count, events=self.events and max(1, int(self.events / count))
        )

    @property
    def planned(self) -> Budget:
        """Without a precision, and with the work that is planned in place of a limit."""
        if not self.precision:
            return self
        events = self.events and min(self.events, _PLANNED_EVENTS)
        return Budget(min(self.seconds, _PLANNED_SECONDS), events, None, self.jobs)


class Meter:
    """What has been spent of a budget. `speed` is the latest number of events a second."""

    def __init__(self, budget: Budget, speed: float = 3e6) -> None:
        self.budget, self.speed, self._started = budget, speed, time.perf_counter()
        self.events = 0

    @property
    def spent(self) -> float:
        """As a share of the budget."""
        if self.budget.events:
            return self.events / self.budget.events
        return (time.perf_counter() - self._started) / self.budget.seconds

    def events_in(self, share: float) -> int:
        """In a share of the work that is planned."""
        budget = self.budget.planned
        return int(share * (budget.events or self.speed * budget.seconds))

    def part(self, count: int) -> Meter:
        """One of this many equal parts of what is left. However long the preparations took, half of the budget is."""
        return Meter(self.budget.shared_by(count / max(1 - self.spent, 0.5)), self.speed)

    def share_of(self, events: int) -> float:
        return events / (self.budget.events or self.speed * self.budget.seconds)
