"""The state at a passage, and several passages together, as in a race.

The runs are cut off as in `passages.py`. Where the hazard has settled, those that are left end as the late ones did.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mfqlang.diagnostics import Diagnostic
from mfqlang.ir import terms
from mfqlang.ir.measure import Measure
from mfqlang.ir.scalars import Array, Estimate
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.simulate.batches import Summer
from mfqlang.simulate.crew import Crew, Look
from mfqlang.simulate.goals import THEN, races_in, time_key
from mfqlang.simulate.heavy_tails import Indices, check_moments, indices_of
from mfqlang.simulate.network.focus import capacities
from mfqlang.simulate.passages import CUT_OFF, HAZARD_SUMS, Passage, gap
from mfqlang.simulate.readings import Reading
from mfqlang.simulate.samples import ARRIVALS, Samples
from mfqlang.simulate.scores import Aim, Aims
from mfqlang.simulate.survey import fingerprint
from mfqlang.simulate.tallies import MORE_TIME, Tally, Warn


class Moments(Passage):
    def reading_of(self, measure: Measure) -> Reading:
        kept, leaves, site = {}, {}, measure.site
        for node in terms.walk(measure.terms):
            is_state = node.op == "leaf" and not node.data.startswith("quantity passage")
            if is_state or node.op in ("attribute", "late", "flow", "before"):
                is_a_level = node.smooth & capacities(self.model).keys()
                name = f"{THEN}{LEVEL if is_a_level else ''} {fingerprint(node)}"
                kept[name], leaves[node] = node, terms.leaf(name, node.site, bool(node.smooth))
                leaves[node].kind = node.kind
        plain = replace(measure.with_replaced(leaves), time=0.0)
        if self.goals.moment is not None:
            sides = terms.leaf(time_key(self.goals.moment), site), terms.constant(math.inf, site)
            comes = Term("compare", sides, site, "<", "truth")
            plain = replace(plain, given=terms.both(comes, plain.given) if plain.given else comes)
        reading = Reading(self.model, plain, ARRIVALS)
        reading.columns = {name: kept.get(name, term) for name, term in reading.columns.items()}
        reading.columns |= {key: terms.leaf(key, site) for key in self._times()}
        reading.is_a_time = True
        return reading

    def _times(self) -> list[str]:
        return [time_key(place) for place in range(len(self.goals.conditions))]

    def doubt(self, reading: Reading, indices: Indices) -> Diagnostic | None:
        down = indices_of(self.crews[0].blueprint, is_down=True).jumps
        return check_moments(self.model, reading.measure, indices._replace(last_jump=down))

    def samples_for(self, reading: Reading, look: Look) -> Samples:
        return Samples.joined([look.samples[ARRIVALS], look.samples[CUT_OFF]])

    def stakes(self, reading: Reading, look: Look) -> tuple[Array, Samples]:
        arrived = look.samples[ARRIVALS]
        if self.few_arrive(look) and self.goals.needed == 1:
            stakes, found = arrived.weights, arrived
        else:
            found = reading.with_rivals(self.samples_for(reading, look), self.random)
            stakes, found = reading.tally(found, self.random).stakes(found)
        is_late = found.columns["time"] > self.cut / 4
        return stakes * is_late if self.few_arrive(look) and self.is_open(reading, look) else stakes, found

    def aim(self, reading: Reading, aims: Aims, look: Look) -> Aim | None:
        """Toward the goal that came least often. If the runs are long, all may be rare, and any of them will do."""
        found = self.samples_for(reading, look)
        counts = [np.isfinite(found.columns[key]).sum() for key in self._times()]
        if max(counts) * 2 < len(found) and not self.escapes:
            return aims.combined(list(map(aims.condition, self.goals.conditions)), needs_all=False)
        return self.aim_at(self.goals.conditions[int(np.argmin(counts))], aims)

    def summer(self, reading: Reading, tally: Tally, crew: Crew) -> tuple[int, Summer]:
        """The tally's sums for the arrivals, for the late and the latest of them, and for the runs that are left."""

        def summed(path: int, found: dict[int, Samples]) -> Array:
            sums = np.zeros((4, tally.size))
            if arrived := found.get(ARRIVALS):
                arrived = reading.with_rivals(arrived, crew.walkers[path].random)
                for row, start in enumerate((-1.0, self.cut / 2, 3 * self.cut / 4)):
                    if chosen := arrived.only(arrived.columns["time"] > start):
                        sums[row] = tally.sums(chosen)
            if left := found.get(CUT_OFF):
                sums[3] = tally.sums(reading.with_rivals(left, crew.walkers[path].random))
            return np.append(sums, self.hazard_sums(found))

        return 4 * tally.size + HAZARD_SUMS, summed

    def estimate(self, reading: Reading, tally: Tally, sums: Array, totals: Array, warn: Warn) -> Estimate:
        own, late, latest, never = np.split(sums[..., :-HAZARD_SUMS], 4, axis=-1)
        _, _, third, _, fourth, _, left, runs = sums[..., -HAZARD_SUMS:].sum(axis=(0, 1))
        site, share = reading.measure.site, left / runs
        if not share or self.needed[reading] <= self.cut:
            return tally.estimate(own + never, warn)
        if allowed := self.if_over(reading, sums, warn):
            found = tally.estimate(own + never, warn)
            more = tally.estimate(own + never + allowed * late, lambda _: None)
            return Estimate(found, found.error + gap(more, found))
        is_timeless = races_in(self.asked[reading]) is not None and self.goals.needed == 1
        if is_timeless and self.hazard(sums) and fourth:
            found = tally.estimate(own + late * left / (third + fourth), warn)
            later = tally.estimate(own + latest * left / fourth, lambda _: None)
            return Estimate(found, math.hypot(found.error, gap(later, found)))
        if reading.measure.kind != "prob" or share == 1:
            raise site.error(f"`time_to(...)` was too long to see in {share:.0%} of the runs", MORE_TIME)
        found = tally.estimate(own + never, warn)
        unknown = left / ((own + never).sum() + left) if reading.measure.given else share
        if unknown > found.error:
            warn(site.warning(self.cut_short(share), MORE_TIME))
        return Estimate(found, found.error + unknown)
