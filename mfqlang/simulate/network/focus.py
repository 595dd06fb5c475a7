"""The buffer that a measure is about. To the statistics, `level` and the capacity are those of this *focus*."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from mfqlang.ir.measure import Measure
from mfqlang.ir.model import LevelEvent, Model
from mfqlang.ir.terms import LEVEL, Term


def capacities(model: Model) -> dict[str, float]:
    """By the leaf of each level."""
    return {buffer.key: buffer.capacity for buffer in model.buffers} or {LEVEL: model.capacity}


def level_key(model: Model, buffer: int) -> str:
    return model.buffers[buffer].key if model.buffers else LEVEL


def fixed_focus(measure: Measure) -> int | None:
    """A path follows the periods and delays of one buffer, and its loss at a moment. All else is seen of all."""
    return measure.buffer if measure.family != "state" or measure.time is not None else None


def buffers_read(model: Model, used: Iterable[Term]) -> list[int]:
    reads = frozenset[str]().union(*(term.reads for term in used))
    return [buffer.number for buffer in model.buffers if buffer.key in reads]


def focus_of(model: Model, measure: Measure) -> int:
    """Of several levels the last is taken, since fluid mostly flows that way."""
    if measure.buffer is not None:
        return measure.buffer
    if isinstance(measure.event, LevelEvent) and measure.event.buffer is not None:
        return measure.event.buffer
    return max(buffers_read(model, measure.all_terms), default=0)


def focused(model: Model, buffer: int) -> Model:
    """A network with this buffer's capacity and start level as its own."""
    if not model.buffers:
        return model
    own = model.buffers[buffer]
    return replace(model, capacity=own.capacity, start_level=own.start_level)
