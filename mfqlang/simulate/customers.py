"""What the measures of customers need: which jobs count, and how to see a long wait coming."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from mfqlang.ir import terms
from mfqlang.ir.measure import Measure, Quantity
from mfqlang.ir.model import Model
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.simulate.crew import Crew
from mfqlang.simulate.draws import draw
from mfqlang.simulate.instructions import OUTLOOKS
from mfqlang.simulate.readings import Reading
from mfqlang.simulate.samples import CUSTOMERS
from mfqlang.simulate.scores import Aim, Aims, apply
from mfqlang.simulate.walker import MOST_KINDS

# The usual service time is the mean of this many draws.
_DRAWS = 1000


def followed(measures: Iterable[Measure]) -> str:
    """How long a job must be followed: for its `wait`, for its `sojourn`, or not at all."""
    names = {quantity.name for m in measures if m.family == "customer" for quantity in m.quantities}
    return "sojourn" if "sojourn" in names else "wait" if names else ""


def reading_of(model: Model, measure: Measure, event: int | None) -> Reading:
    """`event` is the place of the one after `seen by`, among those that are watched."""
    chosen, site = measure, measure.site
    if event is not None:
        if event >= MOST_KINDS:
            raise site.error(f"a simulation can tell apart the customers of at most {MOST_KINDS} events")
        bit = apply("mod", terms.leaf("kinds", site), 2.0 ** (event + 1))
        came = Term("compare", (bit, terms.constant(2.0**event, site)), site, ">=", "truth")
        chosen = replace(measure, given=terms.both(came, measure.given) if measure.given else came)
    reading = Reading(model, chosen, CUSTOMERS)
    reading.measure = measure
    return reading


def usual_pace(model: Model, crew: Crew) -> float:
    """The wait for each unit of work that a job found ahead of it."""
    waited, work = crew.total("total_wait").sum(), crew.total("total_work").sum()
    if model.service:
        # Most may not have waited at all, so the pace is that of busy servers.
        servers = max(walker.registers[walker.engine.servers] for walker in crew.walkers)
        usual = draw(model.service.law.data, _DRAWS, np.random.default_rng(0)).mean()
        return float(
            max(usual / (servers if 1 <= servers < math.inf else 1.0), waited / work if work > 0 else 0.0)
        )
    if waited > 0 and work > 0:
        return float(waited / work)
    return float(1 / (max(abs(walker.registers[walker.engine.outflow]) for walker in crew.walkers) or 1.0))


def aim_at_waits(model: Model, measure: Measure, aims: Aims, is_opposite: bool, pace: float) -> Aim | None:
    """The longest outlook of the jobs that are here, or of the next to come."""
    found, site = aims.of(measure, is_opposite), measure.site
    if Quantity("served") in measure.quantities:
        found = found or aims.by_level(1)
    if found is None:
        return None
    longest, ahead = terms.leaf(OUTLOOKS[followed([measure])], site), terms.leaf(LEVEL, site, True)
    if model.colors or (
        model.service and not model.service.servers.reads and model.service.servers.data == math.inf
    ):
        return found._replace(term=longest)
    if model.service:
        ahead = apply("-", ahead, apply("-", model.service.servers, 1.0))
    return found._replace(term=apply("max", longest, apply("*", ahead, pace)))
