"""What stages lose of a cycle. Its period is fixed, but theirs is random, so they slip out of step with it.

After n turns, K stages keep the share exp(-2π² n / K) of the cycle's ripple. Rungs that keep none of it agree with
each other, and not with the truth.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import networkx
import numpy as np

from mfqlang.diagnostics import ModelError
from mfqlang.ir import terms
from mfqlang.ir.laws import moment_of
from mfqlang.ir.measure import Measure
from mfqlang.ir.model import Chain, Model, Part
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.query.method import SIMULATE, Question
from mfqlang.query.refine.paths import is_passage_time
from mfqlang.query.refine.tails import corners, tail

# So many stages for each turn keep 1/e of the ripple.
STAGES_PER_TURN = 2 * math.pi**2
_DURATIONS = ("time_to", "passage", "busy.duration", "idle.duration", "delay", "wait", "sojourn")
_NO_SPREAD = 1e-12
# A mean drift below this share of the mean speed can't be told from 0 by the rungs.
_BALANCED = 1e-3


class Cycle(NamedTuple):
    """Timers that follow each other round. `fading` is the rate at which their own randomness wipes out the ripple."""

    part: Part
    period: float
    fading: float


def leaving_rate(chain: Chain, state: int) -> float:
    """Of the `at` moves to other states, as far as their rates are fixed."""
    fixed = [(moves, moves.rate) for moves in chain.moves if not isinstance(moves.rate, Term)]
    return float(sum(rate[(m.origin == state) & (m.target != state)].sum() for m, rate in fixed))


def cycles_of(model: Model) -> list[Cycle]:
    found = []
    for part in model.parts:
        laws = {timer.origin: timer.law for timer in part.chain.timers}
        for states in networkx.simple_cycles(
            networkx.DiGraph([(t.origin, t.target) for t in part.chain.timers])
        ):
            means = np.array([moment_of(laws[state], 1) for state in states])
            if 0 < (period := float(means.sum())) < math.inf:
                spread = (sum(moment_of(laws[state], 2) for state in states) - means @ means) / period**2
                racing = means @ [leaving_rate(part.chain, state) for state in states]
                fading = STAGES_PER_TURN * spread * (spread > _NO_SPREAD) + racing
                found.append(Cycle(part, period, float(fading / period)))
    return found


def _keeps_to_a_lattice(part: Part) -> bool:
    """Whether the part can end up among states that only timers with a few fixed lengths leave."""
    chain = part.chain
    graph = networkx.DiGraph([(timer.origin, timer.target) for timer in chain.timers])
    for moves in chain.moves:
        is_real = (moves.origin != moves.target) & (isinstance(moves.rate, Term) or moves.rate > 0)
        graph.remove_nodes_from(moves.origin[is_real].tolist())
    for timer in chain.timers:
        sizes = corners(timer.law)
        atoms = tail(timer.law, sizes - _NO_SPREAD * (sizes + (sizes == 0))) - tail(timer.law, sizes)
        if atoms.sum() < 1 - math.sqrt(_NO_SPREAD):
            graph.remove_nodes_from([timer.origin])
    return not networkx.is_directed_acyclic_graph(graph)


def out_of_step(question: Question) -> ModelError | None:
    """Two cycles keep the offset with which they start, while stages would average over all offsets."""
    model, measure = question.model, question.measure
    if not _is_long_run(measure) or model.start_given is not None:
        return None
    if sum(part.copies for part in model.parts if part.chain.timers) < 2:
        return None
    locked = [part for part in model.parts if part.chain.timers and _keeps_to_a_lattice(part)]
    timed = [part for part in locked if not part.chain.is_clock]
    if sum(part.copies for part in timed) + (len(timed) < len(locked)) < 2:
        return None
    return timed[-1].site.error(
        f"`{timed[-1].source}` keeps in step with another cycle of fixed times for ever, which `run` can't follow",
        "write both with one `Clock`, give them random offsets by `start sources stationary`, or run `mfqc simulate`",
    )


def require_forgetting(question: Question, finest: Question) -> None:
    """A level that ends each turn where it began stays near its start, while that of stages wanders everywhere."""
    model, measure = question.model, question.measure
    if not _is_long_run(measure) or model.is_discrete or any(handler.jump for handler in model.handlers):
        return
    locked = [part for part in model.parts if part.chain.timers and _keeps_to_a_lattice(part)]
    known = {key for part in locked for key in (part.time_key, f"source {part.source}")}
    is_noisy = any(
        node.op != "constant" or node.data for node in terms.walk([model.variance]) if not node.args
    )
    if is_noisy or not (read := model.inflow.reads | model.outflow.reads) or read - known:
        return
    drift = Term("-", (finest.model.inflow, finest.model.outflow), model.site)
    mean, speed = (
        finest.solver(finest.model, Measure("mean", measure.site, term))
        for term in (drift, Term("abs", (drift,), model.site))
    )
    period = min(cycle.period for cycle in cycles_of(model))
    reads_level = (
        measure.subject is None or measure.quantities or any(LEVEL in t.reads for t in measure.terms)
    )
    if reads_level and abs(mean) < _BALANCED * speed and speed * period / 2 < model.capacity:
        raise measure.site.error(
            "nothing here is random, and each turn of the cycle takes out what it puts in,"
            " so the long run depends on where the level starts",
            f"ask about a time with `at time`; {SIMULATE} as it is",
        )


def _is_long_run(measure: Measure) -> bool:
    return measure.time is None and not is_passage_time(measure)


def _is_duration(term: Term) -> bool:
    return any(key.split()[1:2] == [name] for key in term.reads for name in _DURATIONS)


def deadlines(measure: Measure) -> list[Term]:
    """The constants with which a measure compares a duration."""
    comparisons = [node for node in terms.walk(measure.terms) if node.op == "compare" and _is_duration(node)]
    return [
        arg for node in comparisons for arg in node.args if arg.op == "constant" and 0 < arg.data < math.inf
    ]


def lost_ripple(finest: Question, value: float, period: float, stages: int) -> float:
    """A distribution function rises, so one without its ripple is off by less than a shift of half a period."""
    model, measure, solver = finest
    hidden_after = period * stages / STAGES_PER_TURN
    if measure.subject and _is_duration(measure.subject):
        if measure.kind == "quantile" and value > hidden_after:
            return period
        if measure.kind == "density" and measure.argument > hidden_after:
            return math.inf
    error = 0.0
    for deadline in deadlines(measure):
        if deadline.data > hidden_after:
            ends = (
                terms.constant(max(deadline.data + way * period / 2, 0.0), deadline.site) for way in (-1, 1)
            )
            early, late = (solver(model, measure.with_replaced({deadline: end})) for end in ends)
            error += abs(late - early)
    return error


def too_many_turns(measure: Measure, cycle: Cycle) -> ModelError:
    return measure.site.error(
        f"this time is too many turns into the cycle of `{cycle.part.source}` to tell where in it the source is",
        f"write the cycle with a `Clock`, or use `start sources stationary`; {SIMULATE} as it is",
    )
