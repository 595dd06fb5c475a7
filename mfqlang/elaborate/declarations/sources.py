"""`source` definitions, expanded into chains."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from mfqlang import limits
from mfqlang.diagnostics import Note, Span, did_you_mean, error
from mfqlang.elaborate.declarations.loops import transitions_at_once
from mfqlang.elaborate.eval.evaluator import Evaluator, Template
from mfqlang.elaborate.eval.functions import define_let, distinct
from mfqlang.elaborate.eval.scope import Scope, twice
from mfqlang.elaborate.eval.uncertain import settled
from mfqlang.elaborate.eval.values import Value, describe, expect, kind_of
from mfqlang.ir.distributions import SUM_TOLERANCE, Distribution
from mfqlang.ir.families import is_zero
from mfqlang.ir.laws import Law
from mfqlang.ir.model import Chain, Check, Label, Moves, Source, Timer
from mfqlang.ir.scalars import Array, show
from mfqlang.ir.site import Site
from mfqlang.ir.terms import Term
from mfqlang.syntax import tree


class SourceTemplate(Template):
    """A `source` definition. If every parameter has a default, its bare name counts as a call."""

    description = "a source that still needs its arguments"

    def __init__(self, node: tree.SourceDefinition, scope: Scope) -> None:
        super().__init__(node.name.id, distinct(node.parameters), scope)
        self.node = node
        self.is_implicitly_called = all(parameter.default for parameter in node.parameters)

    def expand(self, evaluator: Evaluator, scope: Scope, site: Site) -> Source:
        scope.spans.update({parameter.name.id: parameter.span for parameter in self.parameters})
        return Source(((1, _ChainBuilder(evaluator, self.node).build(scope)),))


def _holds(body: Sequence[tree.Statement], kinds: tuple[type, ...]) -> bool:
    return any(
        isinstance(node, kinds)
        or (isinstance(node, tree.For) and _holds(node.body, kinds))
        or (isinstance(node, tree.If) and _holds(node.then + node.otherwise, kinds))
        for node in body
    )


class _ChainBuilder:
    """Walks the body twice: for checks and states, then for transitions."""

    def __init__(self, evaluator: Evaluator, node: tree.SourceDefinition) -> None:
        self._evaluator, self._node = evaluator, node
        self._states: dict[Label, int] = {}
        self._spans: list[Span] = []
        self._initially: dict[int, float] = {}
        self._attributes: dict[str, dict[int, float | Term]] = defaultdict(dict)
        self._attribute_sites: dict[str, Site] = {}
        self._fixed: dict[frozenset[Label], list[tuple[Value, Value, Value]]] = defaultdict(list)
        self._moves: list[Moves] = []
        self._timers: list[Timer] = []
        self._timed: dict[int, Span] = {}
        self._events: set[Label] = set()
        self._checks: list[Check] = []

    def build(self, scope: Scope) -> Chain:
        site = self._evaluator.site(self._node.name)
        self._define(self._node.body, scope)
        self._run(self._node.body, scope, (tree.Require, tree.State))
        if not self._states:
            raise site.error(
                f"source `{self._node.name.id}` has no states", "add one, as in `state on { rate = 1 }`"
            )
        self._warn_of_misspelt_attributes()
        self._run(self._node.body, scope, (tree.Transition,))
        for events, found in self._fixed.items():
            origin, target, rate = (np.hstack(column) for column in zip(*found, strict=True))
            kept = (rate > 0) & ((origin != target) | bool(events))
            self._moves.append(Moves(origin[kept], target[kept], rate[kept], events))
        return Chain(
            self._node.name.id,
            tuple(self._states),
            self._initial_law(site),
            dict(self._attributes),
            tuple(self._moves),
            frozenset(self._events),
            tuple(self._checks),
            site,
            tuple(self._timers),
        )

    def _initial_law(self, site: Site) -> Array:
        law = np.zeros(len(self._states))
        for state, chance in (self._initially or {0: 1.0}).items():
            law[state] = chance
        if abs(law.sum() - 1) > SUM_TOLERANCE:
            raise site.error(f"the `initially` probabilities sum to {show(law.sum())}, not 1")
        normalised: Array = law / law.sum()
        return normalised

    def _define(self, body: Sequence[tree.Statement], scope: Scope) -> Scope:
        for node in body:
            if isinstance(node, tree.Let):
                define_let(self._evaluator, node, scope)
        return scope

    def _run(self, body: Sequence[tree.Statement], scope: Scope, wanted: tuple[type, ...]) -> None:
        evaluator = self._evaluator
        for node in sorted(body, key=lambda node: not isinstance(node, tree.Require)):
            if not _holds([node], wanted):
                continue
            if isinstance(node, tree.Require):
                self._checks += evaluator.require(node, scope)
            elif isinstance(node, tree.State):
                self._state(node, scope)
            elif isinstance(node, tree.Transition):
                self._transition(node, scope)
            elif isinstance(node, tree.If):
                holds = evaluator.fixed(node.condition, scope, "truth", "the condition of an `if` block")
                branch = node.then if holds else node.otherwise
                self._run(branch, self._define(branch, Scope(scope)), wanted)
            elif isinstance(node, tree.For):
                self._loop(node.loops, node.body, scope, wanted)

    def _loop(
        self,
        loops: Sequence[tree.Loop],
        body: Sequence[tree.Statement],
        scope: Scope,
        wanted: tuple[type, ...],
    ) -> None:
        if not loops:
            self._run(body, self._define(body, scope), wanted)
        elif tree.Transition in wanted and (
            found := transitions_at_once(self._evaluator, loops, body, scope, self._states)
        ):
            for events, *moves in found:
                self._events |= events
                self._fixed[events].append((moves[0], moves[1], moves[2]))
        else:
            for turn in self._evaluator.turns(loops[:1], scope):
                self._loop(loops[1:], body, turn, wanted)

    def _state(self, node: tree.State, scope: Scope) -> None:
        evaluator, number = self._evaluator, len(self._states)
        label = evaluator.label(node.label, scope)
        if label in self._states:
            raise twice(f"state `{label}` is defined", node.label.span, self._spans[self._states[label]])
        if number >= limits.SOURCE_STATES:
            raise evaluator.site(node).error(
                f"this source has more states than the limit of {limits.SOURCE_STATES:,}"
            )
        self._states[label] = number
        self._spans.append(node.label.span)
        if node.initially:
            chance = self._initially[number] = evaluator.fixed(node.initially, scope, "number", "`initially`")
            if not 0 <= chance <= 1:
                raise evaluator.site(node.initially).error(
                    f"`initially` must be between 0 and 1, not {show(chance)}"
                )
        set_here = Scope(None)
        for attribute in node.attributes:
            name = attribute.name.id
            set_here.define(name, attribute.name.span, None)
            value = evaluator.value(attribute.value, scope)
            expect(value, "number", f"attribute `{name}`", evaluator.site(attribute.value))
            self._attributes[name][number] = value
            self._attribute_sites.setdefault(name, evaluator.site(attribute.name))

    def _warn_of_misspelt_attributes(self) -> None:
        """An attribute is 0 where it is not set, so a slip in its name would change the model silently."""
        for name, site in self._attribute_sites.items():
            text, states = site.span.file.text, self._attributes[name].keys()
            if site.span.file.is_standard or re.search(rf"\.{re.escape(name)}\b", text):
                continue
            read = [
                other
                for other, set_in in self._attributes.items()
                if not states & set_in.keys() and f".{other}" in text
            ]
            if hint := did_you_mean(name, read):
                self._evaluator.warn(site.warning(f"nothing in this file reads the attribute `{name}`", hint))

    def _state_number(self, node: tree.Label, scope: Scope) -> int:
        label = self._evaluator.label(node, scope)
        if label not in self._states:
            hint = (
                did_you_mean(str(label), map(str, list(self._states)[:500])) or f"declare it: `state {label}`"
            )
            raise self._evaluator.site(node).error(
                f"source `{self._node.name.id}` has no state `{label}`", hint
            )
        return self._states[label]

    def _transition(self, node: tree.Transition, scope: Scope) -> None:
        evaluator = self._evaluator
        origin, target = self._state_number(node.origin, scope), self._state_number(node.target, scope)
        events = frozenset(evaluator.label(event, scope) for event in node.events)
        self._events |= events
        site = evaluator.site(node.rate)
        rate = evaluator.value(node.rate, scope)
        if node.is_timed:
            self._claim_timer(origin, node)
            self._timer(origin, target, rate, events, site)
            return
        if kind_of(rate) == "distribution":
            raise site.error(
                f"a rate must be a number, not {describe(rate)}",
                "to move when a time of this law has passed, write `after` in place of `at`",
            )
        expect(rate, "number", "a rate", site)
        if isinstance(rate, Term):
            self._moves.append(
                Moves(np.array([origin]), np.array([target]), Term("flow", (rate,), site), events)
            )
        elif 0 <= rate < np.inf:
            self._fixed[events].append((origin, target, float(rate)))
        else:
            names = list(self._states)
            problem = "negative" if rate < 0 else "infinite"
            raise site.error(f"the rate of `{names[origin]} -> {names[target]}` is {problem}: {show(rate)}")

    def _claim_timer(self, origin: int, node: tree.Transition) -> None:
        if first := self._timed.get(origin):
            raise error(
                node.span,
                f"state `{list(self._states)[origin]}` has a second `after`, and a state can have only one",
                "to let two times race, give each a source of its own; to branch, go on from the next state",
                [Note(first, "the first is here")] if first != node.span else [],
            )
        self._timed[origin] = node.span

    def _timer(self, origin: int, target: int, law: Value, events: frozenset[Label], site: Site) -> None:
        if isinstance(law, Term):
            raise site.error(
                "the time of an `after` can't depend on the queue's state",
                "only the rate of an `at` can; a phase-type time can be written as states with such rates",
            )
        if not isinstance(law, float | Law):
            raise site.error(f"`after` takes a number or a law, not {describe(law)}")
        if isinstance(law, float):
            law = settled(law, site)
        if law <= 0 if isinstance(law, float) else is_zero(law):
            shown = show(law) if isinstance(law, float) else "0"
            raise site.error(f"the time of an `after` must be positive, not {shown}")
        if isinstance(law, Distribution) and len(law.A) == 1:
            # An exponential time has no age to remember.
            self._fixed[events].append((origin, target, float(law.exits[0])))
        elif law != np.inf:
            self._timers.append(Timer(origin, target, law, events, site))
