"""`network` definitions, expanded into one model that holds every buffer's sources, variables and handlers."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from mfqlang import limits
from mfqlang.elaborate.declarations.buffers import STATE_WORDS, BufferHandle, ambiguous, network_events
from mfqlang.elaborate.declarations.handlers import build_handler
from mfqlang.elaborate.declarations.queues import Queue, QueueBuilder, QueueTemplate, refuse_top
from mfqlang.elaborate.declarations.reads import own_names_read
from mfqlang.elaborate.eval.callables import Family
from mfqlang.elaborate.eval.evaluator import Evaluator, Template
from mfqlang.elaborate.eval.functions import distinct
from mfqlang.elaborate.eval.scope import AtItsUse, Lazy, Scope, twice
from mfqlang.elaborate.eval.values import Value, describe
from mfqlang.ir.model import Buffer, Check, Handler, Label, Model, Part, Variable
from mfqlang.ir.shared_events import refuse_conflicts
from mfqlang.ir.site import Site
from mfqlang.ir.slicing import sliced
from mfqlang.ir.terms import Term
from mfqlang.syntax import tree

_BUFFER_SETTINGS = ("capacity", "inflow", "outflow", "slices", "start level")


class NetworkTemplate(Template):
    """A `network` definition. Expanding it with its arguments gives a `Queue` whose model has buffers."""

    description = "a network template"

    def __init__(self, node: tree.QueueDefinition, scope: Scope) -> None:
        super().__init__(node.name.id, distinct(node.parameters or ()), scope)
        self.node = node

    def expand(self, evaluator: Evaluator, scope: Scope, site: Site) -> Queue:
        return _NetworkBuilder(evaluator, self.node, scope).build()


class _Section(QueueBuilder):
    """The network's own statements, or those of one buffer."""

    _shares_sources = True
    _owner: int | None = None

    def __init__(self, evaluator: Evaluator, node: tree.QueueDefinition, arguments: Scope) -> None:
        super().__init__(evaluator, node, arguments)
        self._frame = evaluator.frame

    def _meant(self, word: str, site: Site) -> BufferHandle:
        """The buffer that a bare `level` or `empty` is of."""
        raise NotImplementedError

    def _context(self) -> dict[str, Value]:
        def state(word: str, site: Site) -> Term:
            return self._meant(word, site).state(word, site)

        return {word: AtItsUse(partial(state, word)) for word in STATE_WORDS}

    def checks(self) -> list[Check]:
        with self._evaluator.inside(self._frame):
            return [
                c for node, scope in self._all(tree.Require) for c in self._evaluator.require(node, scope)
            ]

    def parts(self) -> list[Part]:
        return [part for handle in self._handles for part in handle.own_parts(self._site)]

    def variables(self) -> dict[str, Variable]:
        return {name: lazy.get(self._site) for name, lazy in self._variables.items()}

    def resolve_feedback(self) -> None:
        for handle in self._handles:
            handle.resolve_feedback(self._site)

    def handlers(self, outer: Mapping[str, Variable]) -> list[Handler]:
        """`outer` are the network's variables, which a handler may set where it can read them."""
        evaluator, found = self._evaluator, []

        def meant(word: str, site: Site) -> tuple[int, float]:
            buffer = self._meant(word, site)
            return buffer.number, buffer.body(site).capacity

        with evaluator.inside(self._frame):
            for node, scope in self._all(tree.Handler):
                seen = {name: each for name, each in outer.items() if _names(scope.find(name), each)}
                events = [None] if node.is_clocked else network_events(evaluator, node.trigger, scope, meant)
                for event in events:
                    handler = build_handler(evaluator, node, scope, seen | self.variables(), event, False)
                    jump = handler.jump and replace(handler.jump, buffer=self._owner)
                    if jump and self._owner is None:
                        raise jump.site.error(
                            "a `jump` moves one buffer's level, so it can't stand in the network itself",
                            "move this handler into that buffer",
                        )
                    found.append(replace(handler, jump=jump, owner=self._owner))
        return found


def _names(found: Value, variable: Variable) -> bool:
    return isinstance(found, Term) and found.op == "leaf" and found.data == variable.key


class _BufferBuilder(_Section):
    """One buffer, from its own block or from that of a queue template."""

    def __init__(
        self, network: _NetworkBuilder, handle: BufferHandle, node: tree.QueueDefinition, arguments: Scope
    ) -> None:
        super().__init__(network._evaluator, node, arguments)
        self._network, self._handle = network, handle
        self._prefix, self._owner = f"{handle.name}.", handle.number
        self._part_numbers = network._part_numbers
        self._declare(node.body, self._scope)
        self._refuse_what_a_buffer_lacks()

    def _meant(self, word: str, site: Site) -> BufferHandle:
        return self._handle

    @property
    def names(self) -> Mapping[str, Value]:
        return self._scope.names

    @property
    def capacity(self) -> float:
        with self._evaluator.inside(self._frame):
            return self._capacity

    def flow(self, key: str, site: Site) -> Term:
        with self._network.reading(self._prefix + key, site):
            flow: Term = self._flows[key].get(site)
        return flow

    def _refuse_what_a_buffer_lacks(self) -> None:
        found = [(key, node) for key, (node, _) in self._settings.items()]
        found += [(setting.keyword, setting) for regime, _, _ in self._regimes for setting in regime.settings]
        for key, node in found:
            site = self._evaluator.site(node)
            if key == "start sources":
                raise site.error(
                    "a network's sources start together", "move `start sources` out of the buffer"
                )
            if isinstance(node, tree.Setting) and node.color:
                key = "colors"
            if key not in _BUFFER_SETTINGS:
                raise site.error(
                    f"a buffer can't have `{key}`",
                    "a network holds plain fluid, with no colors, variance or customers; a `queue` can have those",
                )

    def buffer(self, site: Site) -> Buffer:
        evaluator = self._evaluator
        with evaluator.inside(self._frame):
            flows = self.flow("inflow", site), self.flow("outflow", site)
            for _, _, condition in self._regimes:
                condition.get(site)
            return Buffer(
                self._handle.number,
                self._handle.name,
                self._capacity,
                *flows,
                self._start_level(),
                site,
                self._count("slices", limits.REGIMES) if self._capacity else 0,
                {key: evaluator.site(node) for key, (node, _) in self._settings.items()},
            )


class _AsBuffer(Template):
    """A queue template that is called to make a buffer."""

    def __init__(self, template: QueueTemplate, network: _NetworkBuilder, handle: BufferHandle) -> None:
        super().__init__(template.name, template.parameters, template.scope)
        self._make = partial(_BufferBuilder, network, handle, template.node)

    def expand(self, evaluator: Evaluator, scope: Scope, site: Site) -> _BufferBuilder:
        return self._make(scope)


class _NetworkBuilder(_Section):
    def __init__(self, evaluator: Evaluator, node: tree.QueueDefinition, arguments: Scope) -> None:
        super().__init__(evaluator, node, arguments)
        self._buffers: dict[Label, tuple[BufferHandle, Site]] = {}
        self._bodies: dict[int, _BufferBuilder] = {}
        self._passed: list[Lazy] = []
        self._flows_under_way: list[str] = []

    def _meant(self, word: str, site: Site) -> BufferHandle:
        handles = [handle for handle, _ in self._buffers.values()]
        if not handles:
            raise site.error(f"`{word}` is a buffer's, and none is declared yet")
        if len(handles) > 1:
            raise ambiguous(word, [handle.name for handle in handles], site)
        return handles[0]

    @contextmanager
    def reading(self, flow: str, site: Site) -> Iterator[None]:
        if flow in self._flows_under_way:
            circle = [*self._flows_under_way[self._flows_under_way.index(flow) :], flow]
            raise site.error(
                f"these flows read each other in a circle: {' -> '.join(circle)}",
                "`a.output` reads both flows of `a`, while `a.supply` reads only its inflow and `a.room` only its outflow",
            )
        self._flows_under_way.append(flow)
        try:
            yield
        finally:
            self._flows_under_way.pop()

    def _name(self, node: tree.Statement, scope: Scope) -> None:
        if not isinstance(node, tree.BufferDefinition | tree.BufferInstance):
            super()._name(node, scope)
            return
        evaluator, span = self._evaluator, node.label.span
        label, number = evaluator.label(node.label, scope), len(self._buffers)
        if label in self._buffers:
            raise twice(f"buffer `{label}` is defined", span, self._buffers[label][1].span)
        if number >= limits.BUFFERS:
            raise evaluator.site(node.label).error(
                f"there are more buffers than the limit of {limits.BUFFERS}"
            )
        handle: BufferHandle = BufferHandle(
            str(label), number, evaluator.lazy(str(label), lambda: self._body(node, scope, handle))
        )
        self._buffers[label] = handle, evaluator.site(node.label)
        if not label.indices:
            self._scope.define(label.name, span, handle)
            return
        family = self._scope.names.get(label.name)
        if not isinstance(family, Family) or family.noun != "buffer":
            self._scope.define(label.name, span, family := Family(label.name, noun="buffer"))
        family.members[label.indices] = handle

    def _body(
        self, node: tree.BufferDefinition | tree.BufferInstance, scope: Scope, handle: BufferHandle
    ) -> _BufferBuilder:
        if isinstance(node, tree.BufferDefinition):
            block = tree.QueueDefinition(node.span, node.label.name, False, None, node.body)
            body = _BufferBuilder(self, handle, block, scope)
        else:
            body = self._from_template(node.value, scope, handle)
        self._bodies[handle.number] = body
        return body

    def _from_template(self, node: tree.Expr, scope: Scope, handle: BufferHandle) -> _BufferBuilder:
        evaluator, site = self._evaluator, self._evaluator.site(node)
        template = evaluator.value(node.function if isinstance(node, tree.Call) else node, scope)
        if not isinstance(node, tree.Call) or not isinstance(template, QueueTemplate):
            raise site.error(
                f"`{handle.name}` must be made by calling a queue template, not from {describe(template)}",
                f"write `buffer {handle.name} = Template(arguments)`, or give it a block of its own",
            )
        if template.node.is_discrete:
            raise site.error(f"a buffer holds fluid, and `{template.name}` is a discrete queue")
        arguments = []
        for argument in node.arguments:
            if clause := argument.given or argument.when:
                raise evaluator.site(clause).error("`given` and `when` belong in a measure")
            # Put off, because two buffers may each take a flow of the other without making a circle.
            value = evaluator.lazy(argument.value.span.text, partial(evaluator.value, argument.value, scope))
            arguments.append((argument.name.id if argument.name else None, value))
            self._passed.append(value)
        body: _BufferBuilder = evaluator.call(_AsBuffer(template, self, handle), arguments, node)
        return body

    def _refuse_a_buffers_statements(self) -> None:
        found: list[tuple[str, tree.Node]] = [(key, node) for key, (node, _) in self._settings.items()]
        found += [(setting.keyword, setting) for regime, _, _ in self._regimes for setting in regime.settings]
        for key, node in found:
            if key != "start sources":
                raise self._evaluator.site(node).error(
                    f"a network has no `{key}` of its own",
                    "put it in a buffer: `buffer name { ... }`" if key in _BUFFER_SETTINGS else None,
                )

    def build(self) -> Queue:
        site = self._site
        self._declare(self._node.body, self._scope)
        self._refuse_a_buffers_statements()
        checks = self.checks()
        if not self._buffers:
            raise site.error(
                f"network `{self._node.name.id}` has no buffers",
                "add one: `buffer name { inflow ...; outflow ... }`",
            )
        for handle, place in self._buffers.values():
            handle.body(place)
        bodies = [self._bodies[number] for number in range(len(self._buffers))]
        sections: Sequence[_Section] = [self, *bodies]
        checks += [check for body in bodies for check in body.checks()]
        parts = sorted((part for each in sections for part in each.parts()), key=lambda part: part.number)
        buffers = [
            body.buffer(place) for body, (_, place) in zip(bodies, self._buffers.values(), strict=True)
        ]
        for lazy in (*self._passed, *(condition for _, _, condition in self._regimes)):
            lazy.get(site)
        for section in sections:
            section.resolve_feedback()
        model = replace(
            Model.of_sources(self._node.name.id, site, tuple(parts)),
            sites={key: self._evaluator.site(node) for key, (node, _) in self._settings.items()},
            variables=tuple(variable for each in sections for variable in each.variables().values()),
            start_given=self._start_given(),
            handlers=tuple(handler for each in sections for handler in each.handlers(self.variables())),
            checks=(*checks, *(check for part in parts if part.copies for check in part.chain.checks)),
            buffers=tuple(buffers),
        )
        refuse_conflicts(model.handlers, model.parts)
        start = [model.start_given] if model.start_given else []
        refuse_top([*model.terms(), *(check.condition for check in model.checks), *start])
        return Queue(sliced(model), self._scope.names, own_names_read(self._node))
