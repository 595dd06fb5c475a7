"""`queue` definitions, expanded into models."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import count, islice
from typing import TypeVar

from mfqlang import limits
from mfqlang.diagnostics import Span
from mfqlang.elaborate.declarations.customers import with_service
from mfqlang.elaborate.declarations.handlers import build_handler
from mfqlang.elaborate.declarations.handles import Pieces, SourceHandle, read_event
from mfqlang.elaborate.declarations.reads import own_names_read
from mfqlang.elaborate.eval.callables import Family
from mfqlang.elaborate.eval.evaluator import Evaluator, Template
from mfqlang.elaborate.eval.functions import define_let, distinct
from mfqlang.elaborate.eval.scope import Lazy, Scope, twice
from mfqlang.elaborate.eval.values import Described, Value, as_traffic, describe, expect_fixed
from mfqlang.ir import terms
from mfqlang.ir.laws import AnyLaw, Law
from mfqlang.ir.model import Check, Event, Label, Model, Part, Variable
from mfqlang.ir.scalars import is_close, show
from mfqlang.ir.site import Site
from mfqlang.ir.slicing import sliced
from mfqlang.ir.terms import LEVEL, TOP, Term
from mfqlang.syntax import tree

_Statement = TypeVar("_Statement", bound=tree.Statement)
_FLOWS = ("inflow", "outflow", "variance")
_FLUID_ONLY = (*_FLOWS, "slices", "colors", "calculus", "boundary lower", "boundary upper")


@dataclass(frozen=True, eq=False)
class Queue(Described):
    """A model, and the names that its queries may use. For `own_names_read`, see that function."""

    model: Model
    names: dict[str, Value]
    own_names_read: dict[str, str]
    description = "a queue"


class QueueTemplate(Template):
    """A `queue` definition. Expanding it with its arguments gives a `Queue`."""

    description = "a queue template"

    def __init__(self, node: tree.QueueDefinition, scope: Scope) -> None:
        super().__init__(node.name.id, distinct(node.parameters or ()), scope)
        self.node = node

    def expand(self, evaluator: Evaluator, scope: Scope, site: Site) -> Queue:
        return QueueBuilder(evaluator, self.node, scope).build()


def setting_key(node: tree.Statement) -> str | None:
    if isinstance(node, tree.Setting):
        return node.keyword.removeprefix("unordered ")
    if isinstance(node, tree.Boundary):
        return f"boundary {node.side}"
    return {tree.Calculus: "calculus", tree.ColorNames: "colors", tree.StartSources: "start sources"}.get(
        type(node)
    )


def _renames(node: tree.SourceUse) -> bool:
    """In `source jobs = jobs`, the second is the template's argument or the file's value."""
    return isinstance(node.value, tree.Name) and node.value.id == node.name.id


class QueueBuilder:
    """Declares every name first, and evaluates each when it is needed."""

    # In a network, a buffer's name stands before those of its sources and variables, which others may share.
    _prefix = ""
    _shares_sources = False

    def __init__(self, evaluator: Evaluator, node: tree.QueueDefinition, arguments: Scope) -> None:
        self._evaluator, self._node = evaluator, node
        self._site = site = evaluator.site(node.name)
        self._flows = {key: evaluator.lazy(key, partial(self._flow, key)) for key in _FLOWS}
        self._scope = Scope(arguments, context=self._context() | {TOP: terms.leaf(TOP, site)})
        self._scope.spans.update({parameter.name.id: parameter.span for parameter in node.parameters or ()})
        self._statements: list[tuple[tree.Statement, Scope]] = []
        self._settings: dict[str, tuple[tree.Statement, Scope]] = {}
        self._regimes: list[tuple[tree.Regime, Scope, Lazy]] = []
        self._regime_spans: dict[Label, Span] = {}
        self._handles: list[SourceHandle] = []
        self._variables: dict[str, Lazy] = {}
        self._part_numbers = count()

    def _context(self) -> dict[str, Value]:
        flows = {key: Lazy(key, partial(self._flow_as_read, key)) for key in ("inflow", "outflow", "drift")}
        return {LEVEL: terms.leaf(LEVEL, self._site, is_continuous=True), **flows}

    def build(self) -> Queue:
        evaluator, site = self._evaluator, self._site
        self._declare(self._node.body, self._scope)
        checks: list[Check] = [
            c for node, scope in self._all(tree.Require) for c in evaluator.require(node, scope)
        ]
        self._refuse_flows_if_discrete()
        parts = sorted(
            (part for handle in self._handles for part in handle.own_parts(site)),
            key=lambda part: part.number,
        )
        for handle in self._handles:
            handle.resolve_feedback(site)
        for _, _, condition in self._regimes:
            condition.get(site)
        variables = {name: lazy.get(site) for name, lazy in self._variables.items()}
        colors, color_names = self._colors()
        calculus = self._settings.get("calculus")
        model = Model(
            name=self._node.name.id,
            site=site,
            sites={key: evaluator.site(node) for key, (node, _) in self._settings.items()},
            is_discrete=self._node.is_discrete,
            parts=tuple(parts),
            variables=tuple(variables.values()),
            capacity=self._capacity,
            slices=self._count("slices", limits.REGIMES),
            inflow=self._flows["inflow"].get(site),
            outflow=self._flows["outflow"].get(site),
            variance=self._flows["variance"].get(site),
            flow_color=self._flow("inflow", of_color=True),
            colors=colors,
            color_names=color_names,
            is_unordered=self._is_unordered(),
            absorbs_below=self._absorbs("lower"),
            absorbs_above=self._absorbs("upper"),
            is_ito=bool(calculus and isinstance(calculus[0], tree.Calculus) and calculus[0].rule == "ito"),
            start_level=self._start_level(),
            start_given=self._start_given(),
            handlers=tuple(
                build_handler(evaluator, node, scope, variables, self._event(node, scope), colors > 0)
                for node, scope in self._all(tree.Handler)
            ),
            checks=(*checks, *(check for part in parts if part.copies for check in part.chain.checks)),
        )
        model = with_service(model, evaluator, self._setting)
        if not colors:
            others = (
                model.absorbs_below,
                model.absorbs_above,
                model.start_given,
                *(check.condition for check in model.checks),
            )
            refuse_top([*model.terms(), *filter(None, others)])
        return Queue(sliced(model), self._scope.names, own_names_read(self._node))

    def _event(self, node: tree.Handler, scope: Scope) -> Event | None:
        return None if node.is_clocked else read_event(self._evaluator, node.trigger, scope, self._capacity)

    def _all(self, kind: type[_Statement]) -> list[tuple[_Statement, Scope]]:
        return [(node, scope) for node, scope in self._statements if isinstance(node, kind)]

    def _declare(self, body: Sequence[tree.Statement], scope: Scope) -> None:
        evaluator = self._evaluator
        for node in body:
            self._name(node, scope)
        for node in body:
            if isinstance(node, tree.For):
                turns = list(islice(evaluator.turns(node.loops, scope), limits.REGIMES + 1))
                if len(turns) > limits.REGIMES:
                    raise evaluator.site(node).error(
                        f"this loop has more turns than the limit of {limits.REGIMES:,}"
                    )
                for turn in turns:
                    self._declare(node.body, turn)
            elif isinstance(node, tree.If):
                holds = evaluator.fixed(node.condition, scope, "truth", "the condition of an `if` block")
                self._declare(node.then if holds else node.otherwise, Scope(scope))
            elif isinstance(node, tree.Regime):
                self._declare_regime(node, scope)
            elif key := setting_key(node):
                if key in self._settings:
                    raise twice(f"`{key}` is set", node.span, self._settings[key][0].span)
                self._settings[key] = node, scope
            else:
                self._statements.append((node, scope))

    def _name(self, node: tree.Statement, scope: Scope) -> None:
        """A `let` belongs to its block; sources, variables and colors belong to the queue."""
        evaluator = self._evaluator
        if isinstance(node, tree.Let):
            define_let(evaluator, node, scope)
        elif isinstance(node, tree.SourceUse):
            name = node.name.id
            pieces = evaluator.lazy(name, lambda: self._pieces(node, scope))
            self._handles.append(SourceHandle(self._prefix + name, pieces, evaluator, self._shares_sources))
            if _renames(node) and name not in self._scope.names:
                self._scope.spans.pop(name, None)
            self._scope.define(name, node.name.span, self._handles[-1])
        elif isinstance(node, tree.Var):
            name = node.name.id
            self._scope.define(
                name, node.name.span, terms.leaf(f"var {self._prefix}{name}", evaluator.site(node))
            )
            self._variables[name] = evaluator.lazy(name, lambda: self._variable(node, scope))
        elif isinstance(node, tree.ColorNames):
            for number, color in enumerate(node.names, 1):
                self._scope.define(color.id, color.span, float(number))

    def _declare_regime(self, node: tree.Regime, scope: Scope) -> None:
        evaluator = self._evaluator
        label = evaluator.label(node.label, scope)
        if label in self._regime_spans:
            raise twice(f"regime `{label}` is defined", node.label.span, self._regime_spans[label])
        self._regime_spans[label] = node.label.span
        condition = evaluator.lazy(
            str(label), lambda: evaluator.term(node.condition, scope, "truth", "a regime")
        )
        if not label.indices:
            self._scope.define(label.name, node.label.span, condition)
        else:
            family = self._scope.names.get(label.name)
            if not isinstance(family, Family) or family.noun != "regime":
                self._scope.define(label.name, node.label.span, Family(label.name))
            self._scope.names[label.name].members[label.indices] = condition
        first: dict[str, tree.Setting] = {}
        for setting in node.settings:
            if first.setdefault(setting.keyword, setting) is not setting:
                raise twice(f"`{setting.keyword}` is set", setting.span, first[setting.keyword].span)
        self._regimes.append((node, scope, condition))
        if len(self._regimes) > limits.REGIMES:
            raise evaluator.site(node).error(f"there are more regimes than the limit of {limits.REGIMES:,}")

    def _pieces(self, node: tree.SourceUse, scope: Scope) -> Pieces:
        source = self._evaluator.value(node.value, (self._scope.parent or scope) if _renames(node) else scope)
        site = self._evaluator.site(node.value)
        if not (traffic := as_traffic(source)):
            raise site.error(f"`{node.name.id}` must be a source, not {describe(source)}")
        name = self._prefix + node.name.id
        parts = [Part(next(self._part_numbers), name, *copies, site) for copies in traffic.new.copies]
        return Pieces(parts, traffic.shared, site)

    def _variable(self, node: tree.Var, scope: Scope) -> Variable:
        evaluator, name = self._evaluator, node.name.id
        site = evaluator.site(node)
        if node.range.step:
            raise site.error("a variable's range takes no `step`")
        low, high = (
            evaluator.whole(e, scope, "each end of a variable's range")
            for e in (node.range.first, node.range.last)
        )
        initial = (
            evaluator.whole(node.initial, scope, f"the first value of `{name}`") if node.initial else low
        )
        if not low <= initial <= high:
            raise site.error(f"`{name}` starts at {initial}, outside its range {low}..{high}")
        return Variable(self._prefix + name, low, high, initial, site)

    def _refuse_flows_if_discrete(self) -> None:
        found = [(key, node) for key, (node, _) in self._settings.items() if key in _FLUID_ONLY]
        found += [(setting.keyword, setting) for regime, _, _ in self._regimes for setting in regime.settings]
        if self._node.is_discrete and found:
            raise self._evaluator.site(found[0][1]).error(
                f"a discrete queue has no flows, so it can't have `{found[0][0]}`",
                "move its level with `jump 1` and `jump down 1`, or drop `discrete`",
            )

    def _setting(self, key: str) -> tuple[tree.Setting, Scope] | None:
        node, scope = self._settings.get(key, (None, None))
        return (node, scope) if isinstance(node, tree.Setting) and scope else None

    def _flow(self, key: str, of_color: bool = False) -> Term:
        evaluator, site = self._evaluator, self._site
        default = terms.constant(0.0, site)
        if of_color:
            colors = self._colors()[0]
            one = terms.constant(1.0, site)
            default = Term("max", (terms.leaf(TOP, site), one), site) if colors else one

        def read(node: tree.Setting, scope: Scope) -> Term:
            if not of_color:
                return Term(
                    "flow", (evaluator.term(node.value, scope, "number", f"`{key}`"),), evaluator.site(node)
                )
            if node.color and not colors:
                raise evaluator.site(node.color).error(
                    "this queue has no colors", "declare them, as in `colors 2`"
                )
            if not node.color:
                return default
            return Term(
                "flow", (evaluator.term(node.color, scope, "number", "a color"),), evaluator.site(node.color)
            )

        setting = self._setting(key)
        args = [read(*setting) if setting else default]
        for regime, scope, condition in self._regimes:
            for override in regime.settings:
                if override.keyword == key:
                    args += [condition.get(site), read(override, scope)]
        if len(args) == 1 or all(option is default for option in args[::2]):
            return args[0]
        return Term("cases", tuple(args), args[0].site)

    def _flow_as_read(self, key: str) -> Term:
        if key == "drift":
            return Term("-", (self._flow_as_read("inflow"), self._flow_as_read("outflow")), self._site)
        return Term("flow", (self._flows[key].get(self._site),), self._site, key)

    @cached_property
    def _capacity(self) -> float:
        if not (setting := self._setting("capacity")):
            return math.inf
        node, scope = setting
        capacity: float = self._evaluator.fixed(node.value, scope, "number", "the capacity")
        if capacity < 0:
            raise self._evaluator.site(node.value).error(f"the capacity is negative: {show(capacity)}")
        if self._node.is_discrete and capacity < math.inf:
            return float(self._evaluator.whole(node.value, scope, "the capacity of a discrete queue"))
        return float(capacity)

    def _count(self, key: str, limit: int) -> int:
        if not (setting := self._setting(key)):
            return 0
        node, scope = setting
        number = self._evaluator.whole(node.value, scope, f"the number of {key}", least=1)
        if number > limit:
            raise self._evaluator.site(node).error(f"{number:,} {key} are past the limit of {limit:,}")
        return number

    def _colors(self) -> tuple[int, tuple[str, ...]]:
        node, _ = self._settings.get("colors", (None, None))
        if isinstance(node, tree.ColorNames):
            return len(node.names), tuple(name.id for name in node.names)
        return self._count("colors", limits.COLORS), ()

    def _is_unordered(self) -> bool:
        node, _ = self._settings.get("colors", (None, None))
        if isinstance(node, tree.ColorNames):
            return node.is_unordered
        return isinstance(node, tree.Setting) and node.keyword == "unordered colors"

    def _absorbs(self, side: str) -> Term:
        node, scope = self._settings.get(f"boundary {side}", (None, self._scope))
        if not isinstance(node, tree.Boundary):
            return terms.constant(False, self._site)
        site = self._evaluator.site(node)
        if side == "upper" and self._capacity == math.inf:
            raise site.error("a queue without a `capacity` has no upper boundary")
        if node.condition and not node.is_absorbing:
            raise site.error(
                "a boundary reflects unless told otherwise", f"write `boundary {side} absorbing when ...`"
            )
        if node.condition:
            return self._evaluator.term(node.condition, scope, "truth", "what follows `when`")
        return terms.constant(node.is_absorbing, site)

    def _start_level(self) -> AnyLaw:
        if not (setting := self._setting("start level")):
            return 0.0
        node, scope = setting
        level, site = self._evaluator.value(node.value, scope), self._evaluator.site(node.value)
        if isinstance(level, Law) and not self._node.is_discrete:
            return level if self._capacity else 0.0
        if self._node.is_discrete:
            level = float(self._evaluator.whole(node.value, scope, "the start level of a discrete queue"))
        expect_fixed(level, "number", "the start level", site)
        level = self._capacity if is_close(level, self._capacity) else level
        if not 0 <= level <= self._capacity or level == math.inf:
            raise site.error(
                f"the start level {show(level)} is outside the buffer, 0 to {show(self._capacity)}"
            )
        return float(level)

    def _start_given(self) -> Term | None:
        node, scope = self._settings.get("start sources", (None, self._scope))
        if not isinstance(node, tree.StartSources):
            return None
        if node.given:
            return self._evaluator.term(node.given, scope, "truth", "what follows `given`")
        return terms.constant(True, self._evaluator.site(node))


def refuse_top(used: Sequence[Term]) -> None:
    for term in terms.walk(used, lambda term: TOP in term.reads):
        if term.op == "leaf":
            raise term.site.error(
                "`top` is the top color, and this queue has no colors", "declare them, as in `colors 2`"
            )
