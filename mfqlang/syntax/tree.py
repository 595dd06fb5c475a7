"""The syntax tree. Every node knows its span, and every name is NFKC-normalised."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from mfqlang.diagnostics import SourceFile, Span


@dataclass(eq=False, repr=False)
class Node:
    """A piece of the tree, with the text that it was read from."""

    span: Span


class Expr(Node):
    """An expression."""


class Statement(Node):
    """A statement of a file or of a block."""


@dataclass(eq=False, repr=False)
class Constant(Expr):
    """A number, `inf`, `true`, `false` or a string."""

    value: float | bool | str


@dataclass(eq=False, repr=False)
class Name(Expr):
    """A name, where it is declared or where it is read."""

    id: str


@dataclass(eq=False, repr=False)
class Unary(Expr):
    """`-x`, `+x` or `not x`."""

    operator: Literal["-", "+", "not"]
    operand: Expr


@dataclass(eq=False, repr=False)
class Binary(Expr):
    """`+ - * / ^ and or`; `**` is read as `^`."""

    operator: str
    left: Expr
    right: Expr


@dataclass(eq=False, repr=False)
class Comparison(Expr):
    """A chain such as `a < b <= c`, over `< <= > >= == !=`."""

    operands: tuple[Expr, ...]
    operators: tuple[str, ...]


@dataclass(eq=False, repr=False)
class Conditional(Expr):
    """`if condition then a else b`."""

    condition: Expr
    then: Expr
    otherwise: Expr


@dataclass(eq=False, repr=False)
class Range(Expr):
    """`first..last [step s]`."""

    first: Expr
    last: Expr
    step: Expr | None


@dataclass(eq=False, repr=False)
class List(Expr):
    """`[a, b, c]`."""

    items: tuple[Expr, ...]


@dataclass(eq=False, repr=False)
class Loop(Node):
    """`name in values`."""

    name: Name
    values: Expr


@dataclass(eq=False, repr=False)
class Comprehension(Expr):
    """`[item for a in xs, b in ys]`: one flat list, whose first loop varies slowest."""

    item: Expr
    loops: tuple[Loop, ...]


@dataclass(eq=False, repr=False)
class Index(Expr):
    """`base[index]`."""

    base: Expr
    index: Expr


@dataclass(eq=False, repr=False)
class Attribute(Expr):
    """`base.name`."""

    base: Expr
    name: Name


@dataclass(eq=False, repr=False)
class Argument(Node):
    """`[name =] value [given cond] [when cond]`."""

    name: Name | None
    value: Expr
    given: Expr | None
    when: Expr | None


@dataclass(eq=False, repr=False)
class Call(Expr):
    """`function(arguments)`."""

    function: Expr
    arguments: tuple[Argument, ...]


@dataclass(eq=False, repr=False)
class Reach(Expr):
    """The event `reach x`. The events `empty` and `full` are plain names."""

    level: Expr


@dataclass(eq=False, repr=False)
class Search(Expr):
    """`smallest p in a..b where cond`, which is a whole query."""

    goal: Literal["smallest", "largest"]
    name: Name
    range: Range
    condition: Expr


@dataclass(eq=False, repr=False)
class Choice(Node):
    """`p in a..b`, after `over`."""

    name: Name
    range: Range


@dataclass(eq=False, repr=False)
class Optimization(Expr):
    """`minimize objective over choices [where cond]`, which is a whole query."""

    goal: Literal["minimize", "maximize"]
    objective: Expr
    choices: tuple[Choice, ...]
    condition: Expr | None


@dataclass(eq=False, repr=False)
class Parameter(Node):
    """`name [= default]`, in the head of a function or a template."""

    name: Name
    default: Expr | None


@dataclass(eq=False, repr=False)
class Param(Statement):
    """`param name = value`: a value that a run may set or sweep."""

    name: Name
    value: Expr


@dataclass(eq=False, repr=False)
class Let(Statement):
    """A value, or a function if it has parameters."""

    name: Name
    parameters: tuple[Parameter, ...] | None
    value: Expr


@dataclass(eq=False, repr=False)
class Import(Statement):
    """`import std.sources` (dotted) or `import "lib/radio.mfq"`."""

    target: str
    is_dotted: bool
    alias: Name | None


@dataclass(eq=False, repr=False)
class Require(Statement):
    """`require` or `advise`. The message's parts are its plain text and its `{expr}`s."""

    is_advice: bool
    condition: Expr
    message: tuple[str | Expr, ...]


@dataclass(eq=False, repr=False)
class For(Statement):
    """A block that is repeated for each value of its loops."""

    loops: tuple[Loop, ...]
    body: tuple[Statement, ...]


@dataclass(eq=False, repr=False)
class If(Statement):
    """`else if` is an `If` alone in `otherwise`."""

    condition: Expr
    then: tuple[Statement, ...]
    otherwise: tuple[Statement, ...]


@dataclass(eq=False, repr=False)
class Label(Node):
    """A state, event or regime: `s`, `s[i][j]`."""

    name: Name
    indices: tuple[Expr, ...]


@dataclass(eq=False, repr=False)
class Assignment(Statement):
    """A state's attribute, or a handler's change to a variable."""

    name: Name
    value: Expr


@dataclass(eq=False, repr=False)
class SourceDefinition(Statement):
    """A `source` with a body: a Markov chain's states and transitions."""

    name: Name
    parameters: tuple[Parameter, ...]
    body: tuple[Statement, ...]


@dataclass(eq=False, repr=False)
class State(Statement):
    """`state s [initially p] [{ attributes }]`."""

    label: Label
    initially: Expr | None
    attributes: tuple[Assignment, ...]


@dataclass(eq=False, repr=False)
class Transition(Statement):
    """`a -> b at rate [emit e]`. If it `is_timed`, it is `a -> b after law`, and `rate` holds the law."""

    origin: Label
    target: Label
    rate: Expr
    events: tuple[Label, ...]
    is_timed: bool


@dataclass(eq=False, repr=False)
class QueueDefinition(Statement):
    """A model, or a template if it has parameters. It is a `queue` or a `network`."""

    name: Name
    is_discrete: bool
    parameters: tuple[Parameter, ...] | None
    body: tuple[Statement, ...]
    is_network: bool = False


@dataclass(eq=False, repr=False)
class QueueInstance(Statement):
    """`queue Link = Template(arguments)`, or the same with `network`."""

    name: Name
    value: Expr
    is_network: bool = False


@dataclass(eq=False, repr=False)
class BufferDefinition(Statement):
    """`buffer b[i] { ... }`, in a network."""

    label: Label
    body: tuple[Statement, ...]


@dataclass(eq=False, repr=False)
class BufferInstance(Statement):
    """`buffer b[i] = Template(arguments)`, in a network."""

    label: Label
    value: Expr


@dataclass(eq=False, repr=False)
class SourceUse(Statement):
    """`source calls = expr`, in a queue."""

    name: Name
    value: Expr


@dataclass(eq=False, repr=False)
class Var(Statement):
    """`var name in range [= initial]`."""

    name: Name
    range: Range
    initial: Expr | None


@dataclass(eq=False, repr=False)
class Setting(Statement):
    """A keyword and its value, as in `capacity 10`, `inflow 2`, `service Exp(1)` or `start level 3`."""

    keyword: str
    value: Expr
    color: Expr | None


@dataclass(eq=False, repr=False)
class Regime(Statement):
    """Settings that apply where a condition holds."""

    label: Label
    condition: Expr
    settings: tuple[Setting, ...]


@dataclass(eq=False, repr=False)
class Boundary(Statement):
    """Whether an end of the buffer absorbs or reflects, and under what condition."""

    side: Literal["lower", "upper"]
    is_absorbing: bool
    condition: Expr | None


@dataclass(eq=False, repr=False)
class Calculus(Statement):
    """How a variance that depends on the level is read."""

    rule: Literal["ito", "stratonovich"]


@dataclass(eq=False, repr=False)
class ColorNames(Statement):
    """The colors, declared by name."""

    names: tuple[Name, ...]
    is_unordered: bool


@dataclass(eq=False, repr=False)
class StartSources(Statement):
    """`start sources stationary [given cond]`."""

    given: Expr | None


@dataclass(eq=False, repr=False)
class Jump(Statement):
    """A handler's jump of the level, up or down."""

    is_down: bool
    size: Expr
    color: Expr | None


@dataclass(eq=False, repr=False)
class Handler(Statement):
    """`on event`, or `at rate expr` if it is clocked."""

    trigger: Expr
    is_clocked: bool
    condition: Expr | None
    actions: tuple[Assignment | Jump, ...]


@dataclass(eq=False, repr=False)
class Query(Statement):
    """`query name = value`, with its clauses: a time, an observer, a queue and loops."""

    name: Name
    value: Expr
    time: Expr | None
    seen_by: Expr | None
    queue: Name | None
    loops: tuple[Loop, ...]


@dataclass(eq=False, repr=False)
class File:
    """A whole file's statements, with its text."""

    source: SourceFile
    statements: tuple[Statement, ...]
