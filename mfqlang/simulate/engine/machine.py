"""The instructions that evaluate a model's terms, by the rules of `ir/scalars.py`. An invalid value is NaN."""

from __future__ import annotations

import math

import numpy as np

from mfqlang.ir.scalars import CANCELLATION, LARGEST_COUNT, ROUNDING
from mfqlang.simulate.engine.native import call, inlined, native
from mfqlang.simulate.engine.state import FAULTY, PROBE, SEEN, TOP, Engine, Program

WORDS = 5
# Operands are registers, but for these: DOT sums `c` registers from `a` against the table at `b`. LOOKUP reads the
# table at `b`. INDEX is a * c + b - 1, if b is in 1..c. SELECT and ASK take the `c` registers listed at `b`.
DOT, LOOKUP, WHERE, ADD, SUBTRACT, MULTIPLY, DIVIDE, MIN, MAX, NOT, NEGATE, ABS = range(12)
POWER, FLOOR, CEIL, ROUND, MOD, SQRT, EXP, LOG, INDEX, SELECT, ASK, AMOUNT, SIN, COS = range(12, 26)
# A comparison is COMPARE plus the orders in which it holds. Its `c` holds the size of the operands' own operands.
COMPARE, LESS, EQUAL, GREATER = 32, 1, 2, 4
KNOWN_ANSWERS = 2**14
_HASH = -7046029254386353131  # 2⁶⁴ over the golden ratio


@native
def fail(e: Engine, status: int, culprit: int) -> None:
    """Keeps the first fault, with its state. The step runs on to its end, and then the loop comes back."""
    if e.status < FAULTY:
        e.status, e.culprit = status, culprit
        for register in range(e.register_count):
            e.fault_registers[register] = e.registers[register]


@inlined
def is_close(a: float, b: float) -> bool:
    gap = abs(a - b)
    return a == b or (gap < ROUNDING * abs(a) and (gap < 0.5 or abs(a) > LARGEST_COUNT))


@inlined
def _sum(a: float, b: float) -> float:
    total = a + b
    if abs(total) < CANCELLATION * abs(a) and (abs(total) < 0.5 or abs(a) > LARGEST_COUNT):
        return 0.0
    return total


@native
def amount_of(e: Engine, color: float) -> float:
    total, upper = 0.0, e.registers[SEEN]
    for place in range(e.path.used - 2, -1, -2):
        if e.store[place + 1] == color:
            total += upper - e.store[place]
        upper = e.store[place]
    return total


@native
def _asked(e: Engine, question: int, first: int, count: int) -> float:
    code = (question + 1) * _HASH
    for place in range(first, first + count):
        code = (code ^ (code >> 29) ^ e.bits[e.lists[place]]) * _HASH
        code = (code ^ (code >> 32)) * _HASH
    slot = (code >> 40) & (KNOWN_ANSWERS - 1)
    if e.known_hashes[slot] != code:
        e.known_hashes[slot], e.known_values[slot] = code, call(e.ask, question)
    return e.known_values[slot]


@native
def _seldom(e: Engine, operation: int, a: int, b: int, c: int) -> float:
    if operation == ASK:
        return _asked(e, a, b, c)
    x = e.registers[a]
    if operation == SELECT:
        return e.registers[e.lists[b + int(x) - 1]] if 1 <= x <= c and x == np.floor(x) else math.nan
    if operation == AMOUNT:
        return amount_of(e, x)
    if operation == SIN or operation == COS:  # noqa: SIM109
        return math.sin(x) if operation == SIN else math.cos(x)
    y = e.registers[b]
    if operation == INDEX:
        return x * c + y - 1 if 1 <= y <= c and y == np.floor(y) else math.nan
    if operation == POWER:
        result = x**y if x == x and y == y else math.nan
    elif operation == FLOOR or operation == CEIL:  # noqa: SIM109
        result = np.floor(x) if operation == FLOOR else np.ceil(x)
        result = np.rint(x) if is_close(x, np.rint(x)) else result
    elif operation == ROUND:
        result = np.trunc(x) + np.sign(x) if abs(x - np.trunc(x)) == 0.5 else np.rint(x)
    elif operation == MOD:
        quotient, are_whole = x / y, x == np.rint(x) and y == np.rint(y)
        divides = 0 < abs(quotient) < math.inf and not are_whole and is_close(quotient, np.rint(quotient))
        result = 0.0 if divides else x % y
    elif operation == SQRT:
        result = math.sqrt(x)
    else:
        result = math.exp(x) if operation == EXP else math.log(x)
    return math.nan if abs(result) == math.inf and abs(x) < math.inf and abs(y) < math.inf else result


@inlined
def execute_here(e: Engine, program: Program) -> None:
    code, registers = program.code, e.registers
    for at in range(0, program.end, WORDS):
        operation, a, b, c = code[at], code[at + 2], code[at + 3], code[at + 4]
        if operation == DOT:
            result = 0.0
            for k in range(c):
                result += e.tables[b + k] * registers[a + k]
        elif operation >= COMPARE:
            x, y = registers[a], registers[b]
            is_equal = is_close(x, y) or abs(x - y) < min(ROUNDING * registers[c], 0.49)
            order = EQUAL if is_equal else LESS if x < y else GREATER
            result = (1.0 if operation & order else 0.0) if x == x and y == y else math.nan
        elif operation == WHERE:
            x = registers[a]
            result = registers[b if x == 1 else c] if x == x else x
        elif operation == MULTIPLY:
            result = registers[a] * registers[b]
        elif operation == DIVIDE:
            result = registers[a] / registers[b] if registers[b] != 0 else math.nan
        elif operation == ADD:
            result = _sum(registers[a], registers[b])
        elif operation == SUBTRACT:
            result = _sum(registers[a], -registers[b])
        elif operation == LOOKUP:
            x = registers[a]
            result = e.tables[b + int(x)] if x == x else x
        elif operation == MIN:
            result = np.minimum(registers[a], registers[b])
        elif operation == MAX:
            result = np.maximum(registers[a], registers[b])
        elif operation == NOT:
            result = 1 - registers[a]
        elif operation == NEGATE:
            result = -registers[a]
        elif operation == ABS:
            result = abs(registers[a])
        else:
            result = _seldom(e, operation, a, b, c)
        registers[code[at + 1]] = result


@native
def execute(e: Engine, program: Program) -> None:
    execute_here(e, program)


@inlined
def read(e: Engine, probe: float, top: float) -> None:
    """Brings the model's terms up to date, for this level and this color on top."""
    registers, path = e.registers, e.path
    if registers[PROBE] != probe or registers[TOP] != top:
        registers[PROBE], registers[TOP] = probe, top
        execute(e, e.on_both if path.is_stale else e.on_place)
    elif path.is_stale:
        execute(e, e.on_state)
    path.is_stale = False
