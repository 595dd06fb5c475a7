"""What an engine is to record, and the tables for that."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfqlang.ir.model import Event
from mfqlang.ir.scalars import Array
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.simulate.engine import machine as op
from mfqlang.simulate.engine import state
from mfqlang.simulate.goals import THEN, Goals, time_key
from mfqlang.simulate.instructions import Assembler, Listing

NO_GOALS = Goals()
# The columns that the engine fills in by itself.
COLUMNS = {
    LEVEL: state.SEEN,
    "inflow": state.INFLOW,
    "outflow": state.OUTFLOW,
    "drift": state.DRIFT,
    "spill": state.SPILL,
    "score": state.SCORE,
    "time": state.TIME,
    "net": state.NET,
    "kinds": state.KINDS,
    "quantity wait": state.WAIT,
    "quantity sojourn": state.SOJOURN,
    "quantity served": state.SERVED,
    "quantity delay": state.DELAY,
    "quantity idle.duration": state.IDLE,
    "quantity busy.duration": state.DURATION,
    "quantity busy.peak": state.PEAK,
    "quantity busy.peaks": state.PEAKS,
    "quantity busy.valley": state.VALLEY,
    "quantity busy.overflows": state.OVERFLOWS,
    "quantity busy.lost": state.LOST,
    "quantity busy.full_time": state.FULL_TIME,
}


@dataclass(frozen=True)
class Watch:
    """What an engine is to record, besides the state. `columns` names the terms that each sample holds.

    A run starts afresh if there are `times`, and ends after the last of them, at the level `goal`, or by `goals`.
    """

    columns: dict[str, Term]
    events: Sequence[Event] = ()
    follows_periods: bool = False
    follows_delays: bool = False
    times: Sequence[float] = ()
    goal: float | None = None
    score: Term | None = None
    goals: Goals = NO_GOALS
    # Jobs are followed for their "wait" or their "sojourn". A score may read their outlook, at this `pace`.
    follows_jobs: str = ""
    pace: float = 0.0
    # In a network: the buffer whose `level`, flows, periods, delays and `goal` are meant.
    buffer: int = 0

    def reaching(self) -> Array:
        """The share of the runs that go on to each time. Fewer go far, so that a late time can't starve an early one."""
        times = np.maximum(self.times, min((time for time in self.times if time > 0), default=1.0))
        return np.asarray((times[:1] / times) ** 0.75)


def recording(watch: Watch, assembler: Assembler, more: dict[str, int] | None = None) -> dict[str, Any]:
    """The engine's fields for the columns and the score. `more` are further columns that it fills in by itself."""
    now, then, before, score = (Listing(assembler, state.SEEN) for _ in range(4))
    passages = {time_key(place): assembler.fresh() for place in range(len(watch.goals.conditions))}
    named, columns, spells = COLUMNS | passages | (more or {}), [state.STREAM, state.WEIGHT], []
    for name, term in watch.columns.items():
        total, _, spell = name.rpartition(" ")
        if name in named:
            columns.append(named[name])
        elif total in COLUMNS:
            columns.append(assembler.fresh())
            spells += [columns[-1], COLUMNS[total], int(float(spell))]
        elif name.startswith(THEN):
            source = _copy(before, before(term.args[0])) if term.op == "before" else then(term)
            columns.append(_copy(then, source))
        else:
            columns.append(now(term))
    fields: dict[str, Any] = {
        "columns": columns,
        "column_count": len(columns),
        "spells": spells,
        "spell_count": len(spells) // 3,
        "passages": list(passages.values()),
        "on_sample": now.program(),
        "on_moment": then.program(),
        "on_before": before.program(),
    }
    if watch.score:
        fields |= {"is_scored": True, "holds_score": watch.follows_periods or watch.follows_delays}
        fields |= {"score": score(watch.score), "on_score": score.program(), "pace": watch.pace}
    return fields


def _copy(listing: Listing, register: int) -> int:
    """A register that keeps this one's value until the listing runs again."""
    return listing.emit(op.MAX, register, register)
