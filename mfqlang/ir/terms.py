"""Terms: expressions that still depend on the queue's state.

All that is known at compile time is folded away before a term is built. `grid.py` evaluates terms.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal

import numpy as np

from mfqlang.ir.site import Site

Kind = Literal["number", "truth", "distribution", "any"]
LEVEL, TOP = "level", "top"
_NOTHING: frozenset[str] = frozenset()
_POLYNOMIAL = {"+", "-", "*", "negate", "where", "cases", "flow", "before"}


class Term:
    """A node `op` over `args`. Besides the operations of `scalars.OPERATIONS`, `op` is one of:

    constant   `data` is a number, a truth or a distribution
    leaf       `data` names a value that the grid supplies: the level, `top`, a variable, a quantity
    attribute  `data` is (part, weight of each state): the sum over that part's copies
    compare    `data` is the relation
    race       the same, between a time and a distribution
    not, where the usual; `and` and `or` are written with `where`, and so are `min`, `max` and `abs`
               of something continuous, whose `data` is then "corner"
    cases      args are default, condition, value, condition, ...: the last that holds wins
    select     args are an index from 1, then the options
    gather     `data` is an array, and the args index it from 1
    deferred   `data` is a function, called with each distinct tuple of the args' values
    fault      `data` is the error of a branch that has no value
    flow       args[0], unless the grid supplies the flow that `data` names
    before     args[0], just before the event that ends a passage
    integral   `data` is the measure of its mean; it never leaves the elaborator
    late       `data` is a list that will hold the term, for sources that read each other

    `reads` names the leaves below it. `smooth` are the continuous ones that it uses outside comparisons,
    and `curved` those of which it is no piecewise polynomial.
    """

    __slots__ = ("args", "curved", "data", "kind", "op", "reads", "site", "smooth")
    reads: frozenset[str]
    smooth: frozenset[str]
    curved: frozenset[str]

    def __init__(self, op: str, args: tuple[Term, ...], site: Site, data: Any = None, kind: Kind = "number"):
        self.op, self.args, self.site, self.data, self.kind = op, args, site, data, kind
        self.reads = self.smooth = self.curved = _NOTHING
        for arg in args:
            if arg.reads:
                self.reads |= arg.reads
                self.smooth |= arg.smooth
                self.curved |= arg.curved
        if op in ("compare", "race"):
            self.smooth = self.curved
        elif op in ("/", "select"):
            self.curved |= args[op == "/"].smooth
        elif op not in _POLYNOMIAL and not (op == "^" and _is_whole_constant(args[1])):
            self.curved |= self.smooth


def _is_whole_constant(term: Term) -> bool:
    return term.op == "constant" and term.data % 1 == 0 and 0 <= term.data <= 32


def leaf(name: str, site: Site, is_continuous: bool = False) -> Term:
    term = Term("leaf", (), site, name)
    term.reads = frozenset([name])
    term.smooth = term.reads if is_continuous else _NOTHING
    return term


def relocated(term: Term, site: Site) -> Term:
    """The same term, with the place of one use of its name."""
    moved = Term(term.op, term.args, site, term.data, term.kind)
    moved.reads, moved.smooth = term.reads, term.smooth
    return moved


def constant(value: Any, site: Site) -> Term:
    if isinstance(value, Term):
        return value
    kind: Kind = "distribution"
    if isinstance(value, bool):
        kind = "truth"
    elif isinstance(value, float):
        kind = "number"
    return Term("constant", (), site, value, kind)


def where(condition: Term, then: Term, otherwise: Term, site: Site) -> Term:
    kind = otherwise.kind if then.kind == "any" else then.kind
    return Term("where", (condition, then, otherwise), site, kind=kind)


def both(first: Term, second: Term) -> Term:
    return where(first, second, constant(False, first.site), first.site)


def walk(terms: Iterable[Term], is_wanted: Callable[[Term], bool] = lambda _: True) -> Iterator[Term]:
    """Each wanted node once, after the wanted nodes below it."""
    seen: set[Term] = set()
    stack = [(term, False) for term in terms]
    while stack:
        term, is_ready = stack.pop()
        if is_ready:
            yield term
        elif term not in seen and is_wanted(term):
            seen.add(term)
            stack.append((term, True))
            stack.extend((arg, False) for arg in reversed(term.args))


def alike(first: Term, second: Term) -> bool:
    """Whether two terms are the same expression, wherever each was written."""
    pending, seen = [(first, second)], set()
    while pending:
        a, b = pair = pending.pop()
        if a is b or pair in seen:
            continue
        seen.add(pair)
        if a.op != b.op or len(a.args) != len(b.args) or not _same_data(a.data, b.data):
            return False
        pending += zip(a.args, b.args, strict=True)
    return True


def _same_data(a: Any, b: Any) -> bool:
    if isinstance(a, tuple) and isinstance(b, tuple):
        return len(a) == len(b) and all(map(_same_data, a, b))
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return np.array_equal(a, b)
    return a is b or (isinstance(a, str | float | int) and type(a) is type(b) and a == b)


def first_use(term: Term, name: str, is_smooth: bool = False) -> Term:
    """A leaf of this name; with `is_smooth`, one outside the comparisons."""
    found = walk([term], lambda node: name in (node.smooth if is_smooth else node.reads))
    return next(node for node in found if node.op == "leaf")


def substituted(term: Term, replacements: dict[Term, Term]) -> Term:
    rebuilt = dict(replacements)
    for node in walk([term], lambda node: node not in replacements):
        if any(arg in rebuilt for arg in node.args):
            rebuilt[node] = Term(
                node.op, tuple(rebuilt.get(arg, arg) for arg in node.args), node.site, node.data, node.kind
            )
    return rebuilt.get(term, term)


def with_level_replaced(term: Term, replacement: Term, key: str = LEVEL) -> Term:
    """The term with `replacement` for each use of the level that is not in a comparison with thresholds."""
    rebuilt: dict[Term, Term] = {}
    for node in walk([term], lambda node: key in node.smooth):
        args = tuple(rebuilt.get(arg, arg) for arg in node.args)
        if node.op == "leaf":
            rebuilt[node] = replacement
        elif node.op == "where" and node.data == "corner":
            # The user wrote no comparison here, so the choice of a branch is replaced too.
            rebuilt[node] = Term("min" if args[0].data == "<=" else "max", args[1:], node.site)
        else:
            rebuilt[node] = Term(node.op, args, node.site, node.data, node.kind)
    return rebuilt.get(term, term)
