"""Small builders of terms."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import reduce

from mfqlang.ir import terms
from mfqlang.ir.model import Buffer
from mfqlang.ir.terms import Term


def applied(op: str, left: Term, right: Term | float) -> Term:
    return Term(op, (left, terms.constant(right, left.site)), left.site)


def compared(left: Term, relation: str, right: Term | float) -> Term:
    return Term("compare", (left, terms.constant(right, left.site)), left.site, relation, "truth")


def negated(condition: Term) -> Term:
    return Term("not", (condition,), condition.site, kind="truth")


def all_of(*conditions: Term | None) -> Term:
    return reduce(terms.both, filter(None, conditions))


def any_of(*conditions: Term) -> Term:
    return negated(all_of(*map(negated, conditions)))


def level_of(buffer: Buffer) -> Term:
    return terms.leaf(buffer.key, buffer.site, is_continuous=True)


def rebinding(values: Mapping[str, Term]) -> Callable[[Term], Term]:
    """Puts these terms in the place of the leaves that they name. Its results share their common parts."""
    known: dict[Term, Term] = {}

    def rebound(term: Term) -> Term:
        for node in terms.walk([term], lambda node: node not in known):
            args = tuple(known[arg] for arg in node.args)
            if node.op in ("leaf", "flow") and node.data in values:
                value = values[node.data]
                known[node] = terms.relocated(value, node.site) if value.op == "leaf" else value
            elif node.op == "late":
                known[node] = rebound(node.data[0])
            elif args == node.args:
                known[node] = node
            else:
                known[node] = Term(node.op, args, node.site, node.data, node.kind)
        return known[term]

    return rebound


def at_level(buffer: Buffer, level: float) -> Callable[[Term], Term]:
    return rebinding({buffer.key: terms.constant(float(level), buffer.site)})
