"""`decay_rate`: the θ at which the growth rates of a queue's independent inputs, in its highest regime, add up to 0."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mfqlang import limits
from mfqlang.compile.clocks import clocks_of
from mfqlang.compile.inputs import Clocked, Zoned, reads_level, reads_time
from mfqlang.compile.levels import VariesWithLevel, find_thresholds, level_terms
from mfqlang.compile.long_run import Unstable, unstable, warn_if_delicate
from mfqlang.compile.servers import why_uncountable
from mfqlang.compile.shares import Share, Splitter
from mfqlang.diagnostics import ModelError
from mfqlang.ir import terms
from mfqlang.ir.cumulants import Transform
from mfqlang.ir.distributions import Distribution
from mfqlang.ir.laws import Law, general
from mfqlang.ir.model import Model
from mfqlang.ir.pieces import breakpoints, merged, polynomial
from mfqlang.ir.scalars import Array, is_close, show
from mfqlang.ir.terms import LEVEL, TOP
from mfqlang.query.laws.analysis import LevelAnalysis
from mfqlang.query.method import Question
from mfqlang.query.tails.inputs import Summand, load_of, refuse_traces, root_of
from mfqlang.query.tails.zones import Zones, has_batches, is_pulled_back, may_absorb
from mfqlang.solve.tails.additive import NO_STEPS, Additive, Size, Steps


class _Undecided(Exception):
    """The inputs by themselves don't settle it. The text says what is in doubt."""


def decay_rate(question: Question) -> tuple[float, int]:
    """The value, and the states of the largest chain that it needed."""
    model, site = question.model, question.measure.site
    if model.buffers:
        raise site.error(
            f"`decay_rate` is exact only for a buffer that reads no other, and this needs {len(model.buffers)} buffers",
            "ask for `prob(... > x)` at two high levels x",
        )
    if model.capacity < math.inf:
        raise site.error(
            f"`decay_rate` is for an infinite buffer, and `{model.name}` has a capacity of {show(model.capacity)}",
            "remove the `capacity`, or set it to `inf`; for this buffer, ask for `loss_ratio`",
        )
    refuse_traces(model)
    plain = _without_colors(model)
    try:
        if any(TOP in term.reads for term in plain.terms()):
            raise _Undecided("its flows or moves depend on the color on top")
        if model.checks and _can_compile(model) and all(part.copies == 1 for part in model.parts):
            question.solver.analysis(model)  # enforces its `require`s
        return _by_inputs(question, plain)
    except _Undecided as doubt:
        if not _can_compile(model):
            raise site.error(
                f"`decay_rate` has no exact method here: {doubt}",
                f"that can be settled with phase-type laws, no clock, and at most {limits.UNTIMED_STATES:,} states",
            ) from None
    except (Unstable, VariesWithLevel):
        raise
    except ModelError:
        # The fault may lie in a state that never occurs at that level.
        if not (reads_level(model) and _can_compile(model)):
            raise
    return _by_joint_states(question, model if any(TOP in term.reads for term in plain.terms()) else plain)


def _without_colors(model: Model) -> Model:
    if not model.colors:
        return model
    handlers = tuple(replace(h, jump=h.jump and replace(h.jump, color=None)) for h in model.handlers)
    zero = terms.constant(0.0, model.site)
    return replace(model, colors=0, is_unordered=False, flow_color=zero, handlers=handlers, checks=())


def _is_smooth(model: Model) -> bool:
    return not model.is_discrete and any(LEVEL in term.smooth for term in model.terms())


def _can_compile(model: Model) -> bool:
    """Whether the model has blocks of its own, of a moderate size."""
    if model.state_count > limits.UNTIMED_STATES or _is_smooth(model):
        return False
    laws = [timer.law for part in model.parts for timer in part.chain.timers]
    laws += [node.data for node in terms.walk(model.terms()) if isinstance(node.data, Law)]
    if model.service and (why_uncountable(model) or not isinstance(model.service.law.data, Distribution)):
        return False
    return all(isinstance(law, Distribution) for law in laws)


def _by_inputs(question: Question, model: Model) -> tuple[float, int]:
    try:
        return _of_shares(question, model, Splitter(model).shares())
    except Unstable:
        raise
    except ModelError:
        if not any(isinstance(each.trigger, terms.Term) and each.trigger.reads for each in model.handlers):
            raise
    # A rate such as `5 - s.on` has a negative summand, so it must stay whole.
    return _of_shares(question, model, Splitter(model, splits_rates=False).shares())


def _of_shares(question: Question, model: Model, shares: list[Share]) -> tuple[float, int]:
    if reads_time(model) and reads_level(replace(model, service=None)):
        raise _Undecided("it depends both on a clock and on its level")
    clocked = [(count, Clocked(share)) for count, share in shares if reads_time(share)]
    zoned = [(count, Zoned(share)) for count, share in shares if not reads_time(share)]
    states = max(one.environment.size for _, one in (*clocked, *zoned))
    if is_pulled_back(model):
        return math.inf, states
    levels = _thresholds([one for _, one in zoned])
    has_jumps = any(handler.jump for handler in model.handlers)
    for _, one in zoned:
        one.compile(levels, model.start_level != 0, has_jumps)
    others = [Summand(count, [one.compile(clocks_of(model))]) for count, one in clocked]
    if model.service and (servers := _servers(model)) is None:
        return math.inf, states
    others += [servers] if model.service and servers else []
    zones = Zones(model, levels, zoned)
    if not clocked and zones.has_a_ceiling:
        return math.inf, states

    def in_the_top(closed_only: bool) -> list[Summand]:
        found = [Summand(n, [c for _, c in zones.classes(one, zones.top, closed_only)]) for n, one in zoned]
        return found + others

    lasting, passing = in_the_top(True), in_the_top(False)
    if any(len(each.classes) > 1 for each in lasting):
        raise _Undecided("it is not known in which states the level enters its highest regime")
    is_reached = not (reads_level(model) or may_absorb(model)) or zones.reaches_the_top
    if model.service and reads_level(model) and any(part.chain.timers for part in model.parts):
        # Regular arrivals may never get ahead of services that can't be long.
        is_reached = is_reached and general(model.service.law.data).support[1] == math.inf
    unreached = _Undecided("it is not known whether the level can rise through all its thresholds")
    load = load_of(lasting)
    if load.sign >= 0:
        where = f" above level {levels[-1]:.8g}" if reads_level(model) else ""
        raise _unstable(unstable(model, load, where)) if is_reached else unreached
    possible, sure = zones.jump_limits() if reads_level(model) else (math.inf, math.inf)
    slowest = root_of(passing, possible)
    if slowest < math.inf and not is_reached:
        raise unreached
    is_sure = possible == sure and all(len(each.classes) == 1 for each in passing)
    if not is_sure and slowest != (fastest := root_of(lasting, sure)) and not is_close(slowest, fastest):
        raise _Undecided("it is not known which of its states and jumps keep occurring at high levels")
    warn_if_delicate(model, load.gap, f"is within {load.gap:.1g} of full load", question.solver.warn)
    return slowest, states


def _unstable(problem: Unstable) -> Unstable:
    return Unstable(replace(problem.diagnostic, hint="its level has no tail that decays; lower the load"))


def _thresholds(inputs: list[Zoned]) -> Array:
    found: set[float] = set()
    for one in inputs:
        if not reads_level(one.model):
            continue
        used, grid = level_terms(one.model), one.environment.grid
        smooth = [term for term in used if LEVEL in term.smooth]
        # In a discrete queue, each level of a bounded regime can be a zone of its own.
        high = grid.having({LEVEL: np.full((1, 1), 2 * breakpoints(used, LEVEL, grid).max(initial=0) + 2)})
        for term in smooth:
            if (
                not one.model.is_discrete
                or LEVEL in term.curved
                or polynomial(term, LEVEL, high).varies.any()
            ):
                problem = terms.first_use(term, LEVEL, is_smooth=True).site.error(
                    "`decay_rate` has no exact method for rates that vary with `level` like this",
                    "use `level` only in comparisons, or in a discrete queue bound it, as in `min(level, 50)`",
                )
                raise VariesWithLevel(problem.diagnostic)
        found.update(find_thresholds(one.environment, ()).tolist())
    return merged(sorted(found), [0.0])


def _servers(model: Model) -> Summand | None:
    """At a high level every server is busy. None if each customer leaves by a clock of its own, whatever the level."""
    assert model.service
    law, servers, patience = model.service.terms()
    if any(term.op != "constant" for term in (law, servers, patience)):
        raise _Undecided("its `service`, `servers` or `patience` depends on the state")
    service = Transform(law.data)
    if service.mean == math.inf:
        raise law.site.error("this time has an infinite mean, so the queue has no long run")
    if patience.data == math.inf and servers.data < math.inf and service.mean:
        done = Steps(np.zeros(1, int), np.zeros(1, int), np.ones(1), np.zeros(1, int))
        none, departure = np.zeros(1), Size(-1, Transform(1.0))
        return Summand(
            int(servers.data), [Additive(none, none, none, NO_STEPS, [departure], done, {0: service})]
        )
    # Then the level is at most that of a queue with a server for everyone, whose tail is like a Poisson law's.
    if has_batches(model) or (
        servers.data < math.inf and service.mean and general(patience.data).mean == math.inf
    ):
        raise _Undecided("its customers come in batches without a bound, or have a patience without a mean")
    return None


def _by_joint_states(question: Question, model: Model) -> tuple[float, int]:
    """The queue's own graph tells which phases occur in its highest regime. Each class of them has its own rate."""
    from mfqlang.query.laws.colors import ColorAnalysis

    analysis = question.solver.analysis(model)
    try:
        analysis.require_long_run()
    except Unstable as problem:
        raise _unstable(problem) from None
    if type(analysis) is ColorAnalysis:
        return analysis.stationary.decay_rate(), model.state_count
    if not isinstance(analysis, LevelAnalysis):
        raise question.measure.site.error(
            "`decay_rate` has no exact method where the color on top matters, and there are thresholds"
            " or unordered colors",
            "ask for `prob(level > x)` at two high levels x",
        )
    system = analysis.compiled.system
    top, occurs = system.regimes[-1], analysis.recurrent.inside[len(system.regimes) - 1]
    steps = NO_STEPS
    for size, edges in enumerate((top.rates, top.up, top.down), -1):
        steps = steps.joined(Steps(*edges, np.full(len(edges.origin), size)).only(edges.weight > 0))
    sizes = [Size(1, Transform(1.0)), Size(-1, Transform(1.0))]
    chain = Additive(top.drift, 0 * top.drift, top.variance, steps, sizes).within(np.flatnonzero(occurs))
    classes = map(chain.within, chain.classes(np.ones(len(chain.drift), bool)))
    return min((root_of([Summand(1, [each])]) for each in classes), default=math.inf), system.size
