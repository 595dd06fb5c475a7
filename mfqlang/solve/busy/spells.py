"""Spells at the capacity within a busy period.

The chain is watched only at the capacity, which leaves a finite chain whose rewards have phase-type laws.
Its start is the matrix M(x), and its moves from one spell to the next are H(x), of section 3 of
Guillemin, Remiche and Sericola (2020), "Busy period, congestion analysis and loss probability in fluid
queues", in Advanced Trends in Queueing Theory 1, ISTE and Wiley (hal-02422782).
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from mfqlang.solve.blocks import Array, Edges, Exit, System
from mfqlang.solve.busy.accumulation import Accumulation
from mfqlang.solve.markov.gth import leaky_inverse
from mfqlang.solve.regimes.chain import Block
from mfqlang.solve.regimes.edit import with_threshold_replaced
from mfqlang.solve.transient.episode import Episode
from mfqlang.solve.transient.tags import kron_edges, tagged


def spill_with_tags(spill: Array | Edges, tags: int) -> Array | Edges:
    return kron_edges(spill, np.eye(tags)) if isinstance(spill, Edges) else spill.repeat(tags)


def _without(rates: Edges, spill: Edges) -> Edges:
    """The steps that are cut off come last among the rates at the capacity."""
    return rates.only(np.arange(len(rates.origin) - len(spill.origin)))


def marked_at_capacity(
    system: System, spill: Array | Edges, counted: Array | Edges, most: int
) -> tuple[System, Array | Edges]:
    """The system and its spill, with a tag from 0 to `most`.

    It counts the steps that are cut off, if `counted` is that spill. Otherwise it is set once a phase with a
    positive entry in `counted` stays at the capacity.
    """
    same = np.eye(most + 1)
    system, spill = tagged(system, lambda zone, way: same), spill_with_tags(spill, most + 1)
    top = system.thresholds[-1]
    if isinstance(counted, Edges):
        assert isinstance(spill, Edges)
        tag = spill.target % (most + 1)
        spill = spill._replace(target=np.where(tag < most, spill.target + 1, spill.target))
        kept = _without(top.dynamics.rates, spill)
        top = replace(top, dynamics=replace(top.dynamics, rates=Edges.joined([kept, spill])))
    else:
        assert top.settle is not None and most == 1
        # With two tags, the tag is the lowest bit of a phase's number.
        marks = (counted.repeat(2) > 0) & (top.exits == Exit.STAY)
        top = replace(top, settle=top.settle._replace(target=top.settle.target | marks[top.settle.target]))
        if isinstance(spill, Edges):
            spill = spill._replace(target=spill.target | marks[spill.target])
    return with_threshold_replaced(system, len(system.regimes), top), spill


def _fold_echoes(block: Block, is_echo: Array) -> Array:
    """Absorbed Brownian flux returns negated through its twin port. That is a part of one arrival, and ends no spell.

    Gives the echoes' share of the mass that has no spell.
    """
    ways = np.hstack([block.within * ~is_echo, block.out])[is_echo]
    ways = leaky_inverse(block.within[np.ix_(is_echo, is_echo)], ways.sum(axis=1)) @ ways
    rows = np.vstack([np.hstack([block.within, block.out]), np.pad(block.source, (0, block.out.shape[1]))])
    echoes, size = np.flatnonzero(is_echo), len(is_echo)
    rows += rows[:, echoes] @ ways
    rows[:, echoes] = 0
    block.within, block.out, block.source = rows[:-1, :size], rows[:-1, size:], rows[-1, :size]
    return np.asarray(rows[-1, size:])


class Spells:
    """`spill` is each phase's rate of loss at the capacity, or, in a discrete queue, the steps that are cut off.

    `start` enters the first spell, and `missed` is the mass, by outcome, that has none.
    `gains` holds how each quantity grows, as an `Accumulation` takes it.
    """

    def __init__(self, episode: Episode, spill: Array | Edges) -> None:
        system = episode.system
        junction, block, self.missed = episode.watched_at(len(system.thresholds) - 1)
        if junction.below and junction.below.dynamics.variance[junction.below.falling].any():
            is_echo = np.zeros(junction.size, bool)
            is_echo[junction.down] = junction.below.dynamics.variance[junction.below.falling] > 0
            self.missed = self.missed + _fold_echoes(block, is_echo)
        self.start, self._out = block.source, block.out
        self._within, self._again = block.within.copy(), np.zeros(block.within.shape)
        self._again[junction.down], self._within[junction.down] = block.within[junction.down], 0
        staying, extra = junction.staying, junction.size - len(junction.staying)
        self.gains = {"full_time": np.pad(junction.threshold.dynamics.clock[staying], (0, extra))}
        if isinstance(spill, Edges):
            self.gains["lost"] = np.pad(spill.block(staying, staying, system.size)[:, :-1], (0, extra))
            # Taken from the edges, since a subtraction would lose a slow move beside a fast step that is cut off.
            top, phases = junction.threshold, np.arange(system.size)
            moves = _without(top.dynamics.rates, spill).block(staying, phases, system.size)[:, :-1]
            landing = (top.settle or Edges.identity(phases)).block(phases, staying, system.size)[:, :-1]
            self._losing_nothing = self._within.copy()
            self._losing_nothing[: len(staying), : len(staying)] = moves @ landing
        else:
            self.gains["lost"] = np.pad(spill[staying], (0, extra))

    def _accumulation(self, name: str, again: Array | float, out: Array) -> Accumulation:
        gain = self.gains[name]
        is_count = gain.ndim == 2
        moves = self._losing_nothing if is_count else self._within
        return Accumulation(moves + again, out, gain)

    def total(self, name: str) -> Accumulation:
        """`lost`, `full_time` or `overflows` over the whole period. The count leaves out the first spell."""
        if name == "overflows":
            return Accumulation(self._within, self._out, self._again)
        return self._accumulation(name, self._again, self._out)

    def single(self, name: str) -> Accumulation:
        """`lost` or `full_time` in one spell. It ends in a state of the next spell, or else by an outcome."""
        return self._accumulation(name, 0.0, np.hstack([self._again, self._out]))

    @cached_property
    def passing(self) -> Array:
        """How one spell ends, in the same columns."""
        out = np.hstack([self._again, self._out])
        return np.asarray(leaky_inverse(self._within, out.sum(axis=1)) @ out)

    @cached_property
    def ending(self) -> Array:
        """From each state, the outcome of the whole period."""
        return np.asarray(leaky_inverse(self._within + self._again, self._out.sum(axis=1)) @ self._out)
