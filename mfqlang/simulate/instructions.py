"""Turns terms into instructions for the engine's machine."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from mfqlang.ir import terms
from mfqlang.ir.grid import DistributionTable, Grid
from mfqlang.ir.laws import Law
from mfqlang.ir.measure import Quantity, quantities_in
from mfqlang.ir.model import Model
from mfqlang.ir.scalars import Array
from mfqlang.ir.terms import LEVEL, TOP, Term
from mfqlang.simulate.continuum import HERE, piece_key
from mfqlang.simulate.engine import machine as op
from mfqlang.simulate.engine import state
from mfqlang.simulate.engine.state import Program
from mfqlang.simulate.goals import with_flows
from mfqlang.simulate.timers import Layout

_PLAIN = {
    "+": op.ADD,
    "-": op.SUBTRACT,
    "*": op.MULTIPLY,
    "/": op.DIVIDE,
    "^": op.POWER,
    "negate": op.NEGATE,
    "min": op.MIN,
    "max": op.MAX,
    "abs": op.ABS,
    "floor": op.FLOOR,
    "ceil": op.CEIL,
    "round": op.ROUND,
    "mod": op.MOD,
    "sqrt": op.SQRT,
    "exp": op.EXP,
    "log": op.LOG,
    "sin": op.SIN,
    "cos": op.COS,
    "not": op.NOT,
    "where": op.WHERE,
}
_ORDERS = {"<": op.LESS, "=": op.EQUAL, ">": op.GREATER, "!": 0}
# The leaves with which a score reads the longest outlook of a job, by how long jobs are followed.
OUTLOOKS = {"wait": "outlook of a wait", "sojourn": "outlook of a sojourn"}
# What an instruction depends on.
STATE, PLACE = 1, 2


class Question(NamedTuple):
    """Something that only Python can work out, from the values of some registers."""

    answer: Callable[[list[float]], float]
    registers: list[int]


class Assembler:
    """The registers and tables of one model. `first[p]` is the first register of part p.

    The state ends with the `leaves` that are given, and then with some `spare` registers.
    """

    def __init__(self, model: Model, leaves: Iterable[str] = (), spare: int = 0) -> None:
        self.model, self.laws = model, DistributionTable()
        self.values: list[float] = [0.0] * state.FIXED_REGISTERS
        self.depends = {state.PROBE: PLACE, state.TOP: PLACE, state.HERE: STATE}
        self.tables: list[float] = []
        self.lists: list[int] = []
        self.questions: list[Question] = []
        self.first = [self._states(1 if part.copies == 1 else len(part.chain.states)) for part in model.parts]
        self.leaves = {variable.key: self._states(1) for variable in model.variables} | {TOP: state.TOP}
        for key in (part.time_key for part in model.parts if part.chain.is_clock):
            self.leaves |= {key: self._states(1), piece_key(key): self._states(1)}
        for part, _ in model.traces:
            self.leaves |= {part.rate_key: self._states(1), piece_key(part.rate_key): self._states(1)}
        self.leaves[HERE], self.layout = state.HERE, Layout(model, state.ENTRY)
        self.first_heap = self._states(self.layout.size)
        self.leaves |= {name: self._states(1) for name in leaves}
        self.first_spare = self._states(spare)
        self.state_end = len(self.values)
        self._constants = {0.0: state.ZERO}

    def _states(self, count: int) -> int:
        first = len(self.values)
        self.values += [0.0] * count
        self.depends |= dict.fromkeys(range(first, first + count), STATE)
        return first

    def fresh(self, value: float = 0.0) -> int:
        self.values.append(value)
        return len(self.values) - 1

    def constant(self, value: float) -> int:
        if value not in self._constants:
            self._constants[value] = self.fresh(value)
        return self._constants[value]

    def table(self, values: Array) -> int:
        self.tables += np.ravel(values).tolist()
        return len(self.tables) - np.size(values)


class Listing:
    """One program in the making. It reads `level` from the given register, and needs no other program to have run."""

    def __init__(self, assembler: Assembler, level: int) -> None:
        self._assembler, self._level = assembler, level
        self._code: list[tuple[int, int, int, int, int]] = []
        self._known: dict[Term, int] = {}
        self._emitted: dict[tuple[int, ...], int] = {}
        self._owned: set[int] = set()
        self._reads: dict[int, list[int]] = {}

    def __len__(self) -> int:
        return len(self._code)

    def since(self, start: int) -> Program:
        return _program(self._code[start:])

    def between(self, changed: set[int], wanted: set[int]) -> Program:
        """The instructions that carry a change of some registers to others."""
        stale, needed = set(changed), set(wanted)
        for result, reads in self._reads.items() if changed else ():
            stale.update([] if stale.isdisjoint(reads) else [result])
        for result in reversed(self._reads) if changed else ():
            needed.update(self._reads[result] if result in needed else [])
        return _program([line for line in self._code if line[1] in stale and line[1] in needed])

    def program(self, depending_on: int = 0) -> Program:
        """All of it, or the instructions that depend on the STATE or on the PLACE."""
        depends = self._assembler.depends
        return _program([line for line in self._code if not depending_on or depends[line[1]] & depending_on])

    def emit(
        self, operation: int, a: int, b: int = 0, c: int = 0, *, reads: Iterable[int] | None = None
    ) -> int:
        """`reads` are the registers that it reads, if those are not its operands."""
        if (operation, a, b, c) not in self._emitted:
            assembler, depends = self._assembler, 0
            reads = [a, b, c] if reads is None else list(reads)
            for register in reads:
                depends |= assembler.depends.get(register, 0)
            result = self._emitted[operation, a, b, c] = assembler.fresh()
            assembler.depends[result], self._reads[result] = depends or STATE, reads
            self._code.append((operation, result, a, b, c))
        return self._emitted[operation, a, b, c]

    def own(self, register: int) -> int:
        """A register with this value that serves no other purpose, so that a fault in it has one meaning."""
        assembler = self._assembler
        if register not in assembler.depends and register != self._level:
            return assembler.fresh(assembler.values[register])
        while register in self._owned or register < assembler.state_end:
            register = self.emit(op.MAX, register, register)
        self._owned.add(register)
        return register

    def __call__(self, term: Term) -> int:
        for node in terms.walk([term], lambda node: node not in self._known):
            self._known[node] = self._node(node, [self._known[arg] for arg in node.args])
        return self._known[term]

    def _node(self, term: Term, args: list[int]) -> int:
        assembler, name = self._assembler, term.op
        if name == "constant":
            is_law = isinstance(term.data, Law)
            return assembler.constant(float(assembler.laws.number(term.data) if is_law else term.data))
        if name == "leaf":
            return self._leaf(term)
        if name == "attribute":
            return self.attribute(*term.data)
        if name in ("flow", "late"):
            return args[0] if args else self(term.data[0])
        if name == "fault":
            return assembler.fresh(np.nan)
        if name == "compare":
            return self._compare(term, args)
        if name == "cases":
            return self._cases(args)
        if name == "select":
            return self._listed(op.SELECT, args[0], args[1:], args)
        if name == "gather":
            place = state.ZERO
            for index, length in zip(args, term.data.shape, strict=True):
                place = self.emit(op.INDEX, place, index, length, reads=[place, index])
            return self.emit(op.LOOKUP, place, assembler.table(term.data), reads=[place])
        if name == "deferred":
            return self.ask(lambda values: _deferred(term, values, assembler.laws), args)
        return self.emit(_PLAIN[name], *args)

    def _leaf(self, term: Term) -> int:
        name, model = term.data, self._assembler.model
        if name == LEVEL:
            return self._level
        if name in OUTLOOKS.values():
            return state.OUTLOOK
        if name in ("inflow", "outflow"):
            return self(getattr(model, name))
        if name == "drift":
            return self.emit(op.SUBTRACT, self(model.inflow), self(model.outflow))
        if name in self._assembler.leaves:
            return self._assembler.leaves[name]
        if name.partition(" ")[0] in ("inflow", "outflow", "drift"):
            return self(with_flows(model, term))
        (quantity,) = quantities_in(term)
        return self.amount(quantity)

    def amount(self, quantity: Quantity) -> int:
        return self.emit(op.AMOUNT, self._assembler.constant(quantity.argument or 0.0))

    def attribute(self, number: int, weights: Array) -> int:
        """The sum of a weight for each state, over a part's copies."""
        assembler = self._assembler
        first, (used,) = assembler.first[number], np.nonzero(weights)
        if not len(used):
            return state.ZERO
        if assembler.model.parts[number].copies == 1:
            return self.emit(op.LOOKUP, first, assembler.table(weights), reads=[first])
        if len(used) == 1 and weights[used[0]] == 1:
            return first + int(used[0])
        weights = weights[used[0] : used[-1] + 1]
        return self.emit(op.DOT, first + int(used[0]), assembler.table(weights), len(weights), reads=[first])

    def ask(self, answer: Callable[[list[float]], float], registers: list[int]) -> int:
        self._assembler.questions.append(Question(answer, registers))
        return self._listed(op.ASK, len(self._assembler.questions) - 1, registers, registers)

    def _listed(self, operation: int, a: int, listed: list[int], reads: list[int]) -> int:
        self._assembler.lists += listed
        return self.emit(operation, a, len(self._assembler.lists) - len(listed), len(listed), reads=reads)

    def _compare(self, term: Term, args: list[int]) -> int:
        orders = op.LESS | op.GREATER if term.data == "!=" else sum({_ORDERS[sign] for sign in term.data})
        size = state.ZERO
        # 1000.3 - 1000 misses 0.3 by the rounding of 1000.3.
        if not self._assembler.model.is_discrete and term.reads & {LEVEL, HERE}:
            for side in term.args:
                if any(node.op in ("+", "-") for node in terms.walk([side])):
                    size = self.emit(op.MAX, size, self.size(side))
        return self.emit(op.COMPARE + orders, args[0], args[1], size)

    def size(self, term: Term) -> int:
        """The size of the numbers whose rounding the term carries. Other operations start afresh."""
        if term.op in ("+", "-"):
            return self.emit(op.ADD, *map(self.size, term.args))
        if term.op in ("negate", "flow"):
            return self.size(term.args[0])
        if term.op in ("*", "/") and not term.args[1].reads:
            return self.emit(_PLAIN[term.op], self.size(term.args[0]), self.emit(op.ABS, self(term.args[1])))
        if term.op == "*" and not term.args[0].reads:
            return self.emit(op.MULTIPLY, self.size(term.args[1]), self.emit(op.ABS, self(term.args[0])))
        if term.op == "where":
            return self.emit(op.WHERE, self(term.args[0]), *map(self.size, term.args[1:]))
        return self.emit(op.ABS, self(term))

    def _cases(self, args: list[int]) -> int:
        if len(args) == 3:
            return self.emit(op.WHERE, args[1], args[2], args[0])
        # The winner is found apart, since it often depends on the level alone.
        winner = self._assembler.constant(1.0)
        for number, condition in enumerate(args[1::2], 2):
            winner = self.emit(op.WHERE, condition, self._assembler.constant(float(number)), winner)
        return self._listed(op.SELECT, winner, args[::2], [winner, *args[::2]])


def _program(code: list[tuple[int, int, int, int, int]]) -> Program:
    return Program(code=np.ravel(code), end=op.WORDS * len(code))


def _deferred(term: Term, values: list[float], laws: DistributionTable) -> float:
    leaves = [terms.leaf(f"argument {place}", arg.site) for place, arg in enumerate(term.args)]
    for leaf, arg in zip(leaves, term.args, strict=True):
        leaf.kind = arg.kind
    grid = Grid(
        {leaf.data: np.array([[value]]) for leaf, value in zip(leaves, values, strict=True)}, (), laws
    )
    return float(grid(Term("deferred", tuple(leaves), term.site, term.data, term.kind)).item())
