"""`effective_bandwidth(src, θ)`, which may stand wherever a number may."""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from itertools import count

from mfqlang.elaborate.declarations.handles import Pieces, SourceHandle
from mfqlang.elaborate.declarations.sources import SourceTemplate
from mfqlang.elaborate.eval.callables import Form, bind
from mfqlang.elaborate.eval.evaluator import Evaluator
from mfqlang.elaborate.eval.scope import Lazy, Scope
from mfqlang.elaborate.eval.values import Value, as_traffic, describe
from mfqlang.ir import terms
from mfqlang.ir.measure import Answerer, Measure, quantities_in
from mfqlang.ir.model import Model, Part
from mfqlang.ir.site import Site
from mfqlang.ir.terms import Term
from mfqlang.ir.vocabulary import TAILS
from mfqlang.syntax import tree

_NAME = "effective_bandwidth"
# Under this key, a query's context has the function that answers it: for a source alone, or within the query's model.
BANDWIDTH_IN_A_QUERY = "bandwidth in a query"
# The parts of a source expression are numbered from here, so that none is taken for one of a queue's.
_FIRST_NUMBER = 10**9


def bandwidth_form(evaluator: Evaluator, answer: Answerer) -> Form:
    def call(node: tree.Call, scope: Scope) -> float:
        site, names = evaluator.site(node), TAILS[_NAME].arguments
        arguments = [(arg.name.id if arg.name else None, arg) for arg in node.arguments]
        source, tilt = map(bind(_NAME, names, names, arguments, site).__getitem__, names)
        if clause := source.given or source.when or tilt.given or tilt.when:
            raise evaluator.site(clause).error(f"`{_NAME}` takes no condition")
        source_site = evaluator.site(source.value)
        parts, rate = _summed(source.value, scope, evaluator, count(_FIRST_NUMBER))
        measure = Measure(_NAME, site, rate, argument=evaluator.fixed(tilt.value, scope, "number", "θ"))
        alone: Value = _alone(parts, rate, source_site)
        in_query = scope.context.get(BANDWIDTH_IN_A_QUERY)
        if alone is None and (not in_query or any(part.number >= _FIRST_NUMBER for part in parts)):
            raise source_site.error(
                "this source depends on the state of a queue, so it has no effective bandwidth by itself",
                "declare it in the queue, and name it in a query",
            )
        value: float = (in_query or answer)(alone, measure)
        return value

    return Form(_NAME, call)


def _summed(
    node: tree.Expr, scope: Scope, evaluator: Evaluator, numbers: Iterator[int]
) -> tuple[list[Part], Term]:
    """The rate, and the parts of the sources that were named for it. Here even a queue's own sources can be added."""
    site = evaluator.site(node)
    if not (isinstance(node, tree.Binary) and node.operator == "+" and _names_a_handle(node, scope)):
        return _rate_of(evaluator.value(node, scope), evaluator, site, numbers)
    first, second = (_summed(side, scope, evaluator, numbers) for side in (node.left, node.right))
    return first[0] + second[0], Term("+", (first[1], second[1]), site)


def _names_a_handle(node: tree.Expr, scope: Scope) -> bool:
    if isinstance(node, tree.Binary) and node.operator == "+":
        return _names_a_handle(node.left, scope) or _names_a_handle(node.right, scope)
    return isinstance(node, tree.Name) and isinstance(scope.find(node.id), SourceHandle)


def _rate_of(
    value: Value, evaluator: Evaluator, site: Site, numbers: Iterator[int]
) -> tuple[list[Part], Term]:
    if isinstance(value, Term) and value.kind == "number" and not quantities_in(value):
        return [], value
    if isinstance(value, SourceHandle):
        return value.parts(site), value.member("rate", (), site)
    if isinstance(value, SourceTemplate):
        raise site.error(f"`{value.name}` still needs its arguments", f"write `{value.name}(...)`")
    if not (traffic := as_traffic(value)):
        raise site.error(f"`{_NAME}` takes a source, not {describe(value)}")
    name = site.span.text
    parts = [Part(next(numbers), name, *copies, site) for copies in traffic.new.copies]
    handle = SourceHandle(name, Lazy(name, lambda: Pieces(parts, traffic.shared, site)), evaluator, False)
    return handle.parts(site), handle.member("rate", (), site)


def _alone(parts: list[Part], rate: Term, site: Site) -> Model | None:
    """A queue that holds only these parts, if they and the rate read nothing else."""
    rates = [moves.rate for part in parts for moves in part.chain.moves if isinstance(moves.rate, Term)]
    read = reduce(frozenset.union, (term.reads for term in rates), rate.reads)
    own = {key for part in parts for key in (f"source {part.source}", part.time_key, part.rate_key)}
    if not read <= own or any(node.op == "late" for node in terms.walk([rate, *rates])):
        return None
    return Model.of_sources(site.span.text, site, tuple(dict.fromkeys(parts)))
