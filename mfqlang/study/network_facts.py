"""What `check` and `explain` say of each buffer of a network."""

from __future__ import annotations

import math
from dataclasses import replace

from mfqlang.compile.long_run import Unstable
from mfqlang.diagnostics import ModelError
from mfqlang.ir.measure import Measure
from mfqlang.ir.model import Buffer, Model
from mfqlang.ir.networks import mean_level, needed_buffers, projected
from mfqlang.ir.scalars import show
from mfqlang.query.exact import ExactSolver
from mfqlang.query.method import Facts, Question
from mfqlang.study.explanation import QueueFacts, queue_facts, size_facts
from mfqlang.study.stability import Loads

_MOST_NAMES = 6
# A count with more digits than this is shown as a power of ten.
_MOST_DIGITS = 15


def lone_buffers(model: Model) -> list[Model]:
    """The buffers that depend on no other, each as an ordinary queue."""
    lone = [buffer for buffer in model.buffers if len(needed_buffers(model, mean_level(buffer))) == 1]
    return [projected(model, mean_level(buffer))[0] for buffer in lone]


def network_facts(solver: ExactSolver, model: Model) -> list[QueueFacts]:
    """The network's own, and then those of each buffer."""
    sources = [fact for fact in size_facts(model, model.state_count) if fact[0] not in ("states", "capacity")]
    own = (("buffers", _listed(model.buffers)), ("states", _count(model.state_count)), *sources)
    found, loads = [QueueFacts(model.name, own, "network")], Loads(model)
    for buffer in model.buffers:
        others = tuple(each for each in needed_buffers(model, mean_level(buffer)) if each is not buffer)
        if others:
            facts = QueueFacts(buffer.name, tuple(_coupled_facts(solver, model, buffer, loads)))
        else:
            facts = queue_facts(solver, projected(model, mean_level(buffer))[0])
        depends = ("depends on", _listed(others) or "no other buffer")
        found.append(replace(facts, facts=(depends, *facts.facts), kind="buffer"))
    return found


def _coupled_facts(solver: ExactSolver, model: Model, buffer: Buffer, loads: Loads) -> Facts:
    network, measure = projected(model, mean_level(buffer))
    facts = [("states", _count(network.state_count)), ("capacity", show(buffer.capacity))]
    if load := loads.of(buffer):
        facts.append(("load", load.text("")))
    if problem := loads.instability(buffer):
        verdict = problem.diagnostic.message
    elif buffer.capacity < math.inf:
        verdict = "stable: the buffer is finite"
    else:
        verdict = "stable" if load else _verdict_of_method(solver, network, measure)
    try:
        method = f"{solver.method(network, measure).name}, for its mean level"
    except Unstable:
        method = "none"
    except ModelError:
        method = "only `mfqc simulate`"
    return [*facts, ("long run", verdict), ("solver", method)]


def _verdict_of_method(solver: ExactSolver, network: Model, measure: Measure) -> str:
    unknown = "not known, since its load depends on how the other buffers behave together"
    try:
        facts = solver.method(network, measure).facts(Question(network, measure, solver))
    except ModelError:
        return unknown
    return dict(facts or []).get("long run", unknown)


def _listed(buffers: tuple[Buffer, ...]) -> str:
    names = [buffer.name for buffer in buffers]
    if len(names) > _MOST_NAMES:
        return f"{', '.join(names[:2])}, ..., {names[-1]} ({len(names)} in all)"
    return ", ".join(names)


def _count(states: int) -> str:
    return f"{states:,}" if states < 10**_MOST_DIGITS else f"about 10^{round(math.log10(states))}"
