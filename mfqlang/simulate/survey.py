"""What a file's queries will ask, found by a dry run, so that measures can share experiments and the budget."""

from __future__ import annotations

import hashlib
from collections import defaultdict
from dataclasses import fields, is_dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from mfqlang.ir import networks, terms
from mfqlang.ir.distributions import Distribution
from mfqlang.ir.measure import Measure, Passage
from mfqlang.ir.model import Model
from mfqlang.ir.site import Site
from mfqlang.ir.terms import Term
from mfqlang.simulate.draws import shape_and_mean
from mfqlang.simulate.goals import goals_of
from mfqlang.simulate.network.focus import fixed_focus
from mfqlang.simulate.refusals import is_replayed
from mfqlang.simulate.sharing import Hosts

# The measures of each model and kind of experiment. Models and measures go by their fingerprints.
Agenda = dict[tuple[str, str], dict[str, Measure]]


def fingerprint(thing: Any) -> str:
    """The same for two models, measures or terms that were elaborated apart from the same text and values."""
    known: dict[Term, str] = {}

    def text(part: Any) -> str:
        if isinstance(part, Term):
            for node in terms.walk([part], lambda node: node not in known):
                data = (
                    (node.site.span.start, node.site.span.end)
                    if node.op in ("deferred", "fault")
                    else node.data
                )
                known[node] = digest(f"{node.op}({text(data)};{','.join(known[arg] for arg in node.args)})")
            return known[part]
        if isinstance(part, np.ndarray):
            return f"{part.shape}{hashlib.sha256(part.tobytes()).hexdigest()}"
        if isinstance(part, Site):
            return ""
        if is_dataclass(part):
            part = [getattr(part, field.name) for field in fields(part)]
        if isinstance(part, dict | frozenset):
            return str(sorted(map(text, part.items() if isinstance(part, dict) else part)))
        return f"[{','.join(map(text, part))}]" if isinstance(part, list | tuple) else repr(part)

    def digest(words: str) -> str:
        return hashlib.blake2b(words.encode(), digest_size=10).hexdigest()

    return digest(text(thing))


def experiment_of(measure: Measure) -> str:
    buffer = fixed_focus(measure)
    return _kind_of(measure) + ("" if buffer is None else f" of buffer {buffer}")


def _kind_of(measure: Measure) -> str:
    if measure.family.startswith("time_to"):
        return measure.family
    if measure.kind == "integral":
        return f"total {fingerprint((measure.time, measure.argument))}"
    if isinstance(measure.time, Passage) or measure.goals:
        return f"passage {fingerprint(goals_of(measure))}"
    if measure.time is None:
        return "long run"
    shape = shape_and_mean(measure.time)[0]
    if isinstance(shape, Distribution):
        # Single precision hides the rounding of the scaling.
        shape = Distribution(shape.alpha, shape.A.astype(np.float32))
    return f"horizon {fingerprint(shape)}"


class Names:
    """The fingerprints of models, each worked out once."""

    def __init__(self) -> None:
        self._known: WeakKeyDictionary[Model, str] = WeakKeyDictionary()

    def key(self, model: Model, measure: Measure) -> tuple[str, str]:
        """Of the measure's experiment."""
        if model not in self._known:
            self._known[model] = fingerprint(model)
        return self._known[model], experiment_of(measure)

    def shared(self, model: Model, measure: Measure, hosts: Hosts) -> tuple[Model, Measure]:
        whole = networks.whole_of(measure)
        return hosts.shared(self.key(*whole), *whole) if whole else (model, measure)


class Survey:
    """Stands in for a simulator. It answers with made-up numbers near `guess`.

    `loops` has True if a network will be simulated, and False if one queue will. A replay needs no
    experiment, so its measures are not in the agenda.
    """

    is_stand_in = True

    def __init__(self, guess: float) -> None:
        self.hosts, self.loops = Hosts(), set[bool]()
        self.has_replays = False
        self._agenda: Agenda = defaultdict(dict)
        self._guess, self._count, self._names = guess, 0, Names()
        self._of_networks: list[tuple[Model, Measure]] = []

    def __call__(self, model: Model, measure: Measure) -> float:
        if whole := networks.whole_of(measure):
            self.hosts.add(self._names.key(*whole), *whole)
            self._of_networks.append((model, measure))
        else:
            self._add(model, measure)
        self._count += 1
        return self._guess + 0.4 / (1 + self._count)

    def _add(self, model: Model, measure: Measure) -> None:
        if is_replayed(model, measure):
            self.has_replays = True
            return
        self._agenda[self._names.key(model, measure)][fingerprint(measure)] = measure
        self.loops.add(bool(model.buffers))

    @property
    def agenda(self) -> Agenda:
        """Where a network's measures belong is known only once all have been asked."""
        while self._of_networks:
            self._add(*self._names.shared(*self._of_networks.pop(0), self.hosts))
        return self._agenda


def common_agenda(first: Agenda, second: Agenda) -> tuple[Agenda, int]:
    """What two dry runs with different guesses both asked, and the number of experiments.

    The other measures depend on earlier estimates, so each will need an experiment of its own.
    """
    common = {
        key: {name: measure for name, measure in measures.items() if name in second.get(key, ())}
        for key, measures in first.items()
    }
    return common, sum(bool(common[key]) + len(first[key]) - len(common[key]) for key in first)
