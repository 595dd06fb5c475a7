"""The language's values, and what can be done with them.

A list is an array if it holds plain numbers in a regular shape, and a tuple otherwise.
"""

from __future__ import annotations

import math
from abc import ABC
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfqlang import limits
from mfqlang.elaborate.eval.uncertain import decided, settled
from mfqlang.ir import families, terms
from mfqlang.ir.distributions import Concentrated
from mfqlang.ir.laws import Law
from mfqlang.ir.model import Source
from mfqlang.ir.scalars import compare, on_arrays, on_numbers, show
from mfqlang.ir.site import Site, ValueFault
from mfqlang.ir.terms import Kind, Term

Value = Any

# A message shows this many items of a list.
_SHOWN_ITEMS = 12


class Described(ABC):
    """A value that says what it is: a function, a template, a library and so on."""

    description: str


class Shareable(Described):
    """What may stand for itself where a source is wanted: a buffer, or a source that has a name in a network."""

    name: str
    is_shared = True


@dataclass(frozen=True, eq=False)
class Traffic(Described):
    """A sum of `new` sources and of `shared` ones, which are not copied."""

    new: Source
    shared: tuple[Shareable, ...]
    description = "a source"


def as_traffic(value: Value) -> Traffic | None:
    if isinstance(value, Source):
        return Traffic(value, ())
    if isinstance(value, Shareable) and value.is_shared:
        return Traffic(Source(()), (value,))
    return value if isinstance(value, Traffic) else None


def describe(value: Value) -> str:
    if isinstance(value, Described):
        return value.description
    if isinstance(value, Term):
        noun = {"truth": "condition", "any": "value"}.get(value.kind, value.kind)
        return f"a {noun} that depends on the queue's state"
    if is_list(value):
        return f"a list of {len(value)}"
    if isinstance(value, float):
        return f"the number {show(value)}"
    kinds = {bool: "a condition", str: "a string", Source: "a source", Concentrated: "a CME horizon"}
    return kinds.get(type(value), "a distribution")


def as_text(value: Value) -> str:
    """A value as a message shows it."""
    if isinstance(value, bool):
        return str(value).lower()
    if is_list(value):
        shown = [as_text(item) for item in items(value[:_SHOWN_ITEMS])]
        if len(value) > _SHOWN_ITEMS:
            shown.append("...")
        return f"[{', '.join(shown)}]"
    if isinstance(value, str):
        return value
    if isinstance(value, Law):
        spread = f" and scv {round(value.scv, 12):.6g}" if value.mean < math.inf else ""
        return f"a law of mean {value.mean:.6g}{spread}"
    return show(value) if isinstance(value, float) else describe(value)


def is_list(value: Value) -> bool:
    return isinstance(value, tuple | np.ndarray)


def items(value: Value) -> Sequence[Value]:
    if isinstance(value, np.ndarray):
        return value.tolist() if value.ndim == 1 else list(value)
    return tuple(value)


def make_list(values: Sequence[Value], site: Site) -> Value:
    if all(type(value) is float for value in values):
        return np.array(values, float)
    if all(isinstance(value, np.ndarray) and value.shape == values[0].shape for value in values):
        if len(values) * values[0].size > limits.MATRIX_ENTRIES or values[0].ndim > 30:
            raise site.error(
                f"this list is past the limit of {limits.MATRIX_ENTRIES:,} entries, or 30 levels"
            )
        return np.array(values)
    return tuple(values)


def kind_of(value: Value) -> Kind | None:
    if isinstance(value, Term):
        return value.kind
    if isinstance(value, Law):
        return "distribution"
    if isinstance(value, bool):
        return "truth"
    return "number" if isinstance(value, float) else None


def expect(value: Value, kind: Kind, what: str, site: Site) -> Value:
    """A constant or a term of this kind."""
    found = kind_of(value)
    if found == kind or (found == "any" and kind != "distribution"):
        return value
    hints = {
        ("truth", "number"): "for 1 or 0, write `if condition then 1 else 0`",
        ("number", "truth"): "compare it with something, as in `x > 0`",
    }
    noun = "condition" if kind == "truth" else kind
    raise site.error(f"{what} must be a {noun}, not {describe(value)}", hints.get((str(found), kind)))


def expect_term(value: Value, kind: Kind, what: str, site: Site) -> Term:
    return terms.constant(expect(value, kind, what, site), site)


def expect_fixed(value: Value, kind: Kind, what: str, site: Site) -> Value:
    if isinstance(expect(value, kind, what, site), Term):
        raise site.error(f"{what} must be known at compile time, but it depends on the queue's state")
    return value


def refuse_state(value: Value, site: Site) -> None:
    """For what must come to one number, as a query or an objective must."""
    if isinstance(value, Term):
        raise site.error(
            "this depends on the queue's state, so it is not one number",
            "wrap it in a measure, such as `mean(...)` or `prob(...)`",
        )


def expect_whole(
    value: Value, what: str, site: Site, least: float = -math.inf, hint: str | None = None
) -> int:
    number = settled(expect_fixed(value, "number", what, site), site)
    if not abs(number) < 2**53 or not compare("==", number, round(number)) or number < least:
        bound = f" from {show(least)}" if least > -math.inf else ""
        raise site.fault(f"{what} must be a whole number{bound}, not {show(number)}", hint)
    return round(float(number))


def arithmetic(name: str, arguments: Sequence[Value], site: Site) -> Value:
    """An operation of `scalars.OPERATIONS`, on numbers, terms, or lists of them element by element."""
    if all(isinstance(argument, float) for argument in arguments):
        return on_numbers(name, arguments, site)
    if name in ("abs", "negate") and isinstance(arguments[0], np.ndarray):
        return np.abs(arguments[0]) if name == "abs" else -arguments[0]
    if any(map(is_list, arguments)):
        return _elementwise(name, arguments, site)
    if name in ("+", "*") and any(found and found.shared for found in map(as_traffic, arguments)):
        return _joined(name, arguments, site)
    if any(isinstance(argument, Source) for argument in arguments) and name in ("+", "*"):
        return _composed(name, arguments, site)
    if any(kind_of(argument) == "distribution" for argument in arguments):
        return _on_laws(name, arguments, site)
    what = (
        "this operand" if name == "negate" else f"each {'argument' if name.isalpha() else 'side'} of `{name}`"
    )
    args = tuple(expect_term(argument, "number", what, site) for argument in arguments)
    if name in ("min", "max", "abs") and any(arg.smooth for arg in args):
        # As a comparison, the corner becomes a threshold.
        first, second = args if name != "abs" else (args[0], Term("negate", args, site))
        is_first = Term("compare", (first, second), site, "<=" if name == "min" else ">=", "truth")
        corner = terms.where(is_first, first, second, site)
        corner.data = "corner"
        return corner
    return Term(name, args, site)


def _on_laws(name: str, arguments: Sequence[Value], site: Site) -> Value:
    """`k * X`, `X / k`, `X + Y` and `min(X, k)`."""
    kinds = ["number" if kind_of(argument) == "any" else kind_of(argument) for argument in arguments]
    is_allowed = {
        ("distribution", "distribution"): name == "+",
        ("distribution", "number"): name in ("+", "*", "/", "min"),
        ("number", "distribution"): name in ("+", "*", "min"),
    }
    if not is_allowed.get((str(kinds[0]), str(kinds[-1]))) or len(arguments) != 2:
        raise site.error(
            f"`{'-' if name == 'negate' else name}` can't take {' and '.join(map(describe, arguments))}",
            "with laws X and Y and a number k, there are `k * X`, `X / k`, `X + Y`, `X + k` and `min(X, k)`;"
            " for a number, write `X.mean`",
        )
    if terms_in(tuple(arguments)):
        return deferred(lambda *found: _on_laws(name, found, site), arguments, "distribution", site)
    first, second = (settled(side, site) if isinstance(side, float) else side for side in arguments)
    if name == "+":
        return families.added(site, first, second)
    law: Value
    number: Value
    law, number = (first, second) if kinds[0] == "distribution" else (second, first)
    if name == "min":
        return families.capped(site, law, number)
    return families.scaled(site, number if name == "*" else on_numbers("/", [1.0, number], site), law)


def _as_law(value: Value, site: Site) -> Value:
    """A number as the law of a constant. A bad one counts only where it is chosen."""
    if kind_of(value) == "distribution" or (isinstance(value, Term) and value.op == "fault"):
        return value
    if isinstance(value, Term):
        return deferred(lambda found: families.constant(site, found), [value], "distribution", site)
    try:
        return families.constant(site, settled(value, site))
    except ValueFault as fault:
        return Term("fault", (), site, fault, "any")


def _elementwise(name: str, arguments: Sequence[Value], site: Site) -> Value:
    lists = [argument for argument in arguments if is_list(argument)]
    if len(lists[0]) != len(lists[-1]) or (len(lists[0]) and is_list(lists[0][0]) != is_list(lists[-1][0])):
        raise site.error(
            f"the shapes don't match: {' and '.join(map(_shape, lists))}",
            "arithmetic on lists is elementwise",
        )
    if all(
        type(a) is float or (isinstance(a, np.ndarray) and a.shape == np.shape(lists[0])) for a in arguments
    ):
        result = on_arrays(name, arguments)
        if not np.isnan(result).any():
            return result
    columns = [items(argument) if is_list(argument) else [argument] * len(lists[0]) for argument in arguments]
    return make_list([arithmetic(name, row, site) for row in zip(*columns, strict=True)], site)


def _shape(value: Value) -> str:
    return (
        f"{len(value)} by {len(value[0])}" if len(value) and is_list(value[0]) else f"a list of {len(value)}"
    )


def _composed(name: str, arguments: Sequence[Value], site: Site) -> Source:
    source, other = arguments if isinstance(arguments[0], Source) else arguments[::-1]
    if name == "*":
        scaling = "`N * source` makes N independent copies; to scale one, scale its rate or its argument"
        count = expect_whole(other, "the number of copies", site, least=0, hint=scaling)
        if count != 1 and any(chain.is_clock for _, chain in source.copies):
            raise site.error(
                "a `Clock` can't be copied: all its copies would show the same time",
                "declare it once, as in `source day = Clock(24)`, and pass `day.time` to other sources",
            )
        return Source(tuple(chain.times(count * copies) for copies, chain in source.copies))
    if not isinstance(other, Source):
        raise site.error(f"a source can be added only to a source, not to {describe(other)}")
    if len(source.copies) + len(other.copies) > limits.SOURCE_PARTS:
        raise site.error(f"this source has more parts than the limit of {limits.SOURCE_PARTS:,}")
    return Source(source.copies + other.copies)


def _joined(name: str, arguments: Sequence[Value], site: Site) -> Traffic:
    first, second = map(as_traffic, arguments)
    shared = [each for side in (first, second) if side for each in side.shared]
    hint = f"for the rate as a number, write `{shared[0].name}.rate`"
    if name == "*":
        raise site.error(f"`{shared[0].name}` exists once in the network, so it can't be copied", hint)
    if not first or not second:
        other = arguments[1] if first else arguments[0]
        raise site.error(f"a source can be added only to a source, not to {describe(other)}", hint)
    return Traffic(_composed(name, [first.new, second.new], site), tuple(shared))


def compared(relation: str, left: Value, right: Value, site: Site) -> Value:
    if isinstance(left, float) and isinstance(right, float):
        return decided(relation, left, right, site)
    if relation in ("==", "!="):
        if isinstance(left, str | bool) and type(left) is type(right):
            return (left == right) == (relation == "==")
        if kind_of(left) == kind_of(right) == "truth":
            return Term(
                "compare", (terms.constant(left, site), terms.constant(right, site)), site, relation, "truth"
            )
    if any(isinstance(side, Law | Concentrated) for side in (left, right)):
        if not any(
            isinstance(side, Term) and side.op == "leaf" and side.data.startswith("quantity ")
            for side in (left, right)
        ):
            raise site.error("only a time such as `time_to(x)` can be compared with a distribution")
        return Term(
            "race", (terms.constant(left, site), terms.constant(right, site)), site, relation, "truth"
        )
    args = tuple(expect_term(side, "number", f"each side of `{relation}`", site) for side in (left, right))
    return Term("compare", args, site, relation, "truth")


def branched(options: Sequence[Value], build: Callable[[list[Term]], Term], site: Site) -> Value:
    """One of several values, picked by the state. Lists are picked from element by element."""
    real = [option for option in options if not (isinstance(option, Term) and option.op == "fault")]
    if real and all(is_list(option) and len(option) == len(real[0]) for option in real):
        columns = [items(option) if is_list(option) else [option] * len(real[0]) for option in options]
        return tuple(branched(row, build, site) for row in zip(*columns, strict=True))
    kinds = {kind_of(option) for option in real} - {"any"}
    if kinds == {"number", "distribution"}:
        options, kinds = [_as_law(option, site) for option in options], {"distribution"}
    if None in kinds or len(kinds) > 1:
        raise site.error(
            f"the state can't choose between {describe(real[0])} and {describe(real[-1])}",
            "it can choose among numbers, conditions, distributions, or lists of one shape;"
            " for a source, put the choice in its arguments",
        )
    term = build([terms.constant(option, site) for option in options])
    term.kind = (kinds.pop() if kinds else None) or "any"
    return term


def indexed(base: Value, index: Value, site: Site) -> Value:
    if not is_list(base):
        raise site.error(f"only a list can be indexed, not {describe(base)}")
    if isinstance(expect(index, "number", "an index", site), Term):
        return branched(items(base), lambda options: Term("select", (index, *options), site), site)
    place = expect_whole(index, "an index", site)
    if not 1 <= place <= len(base):
        raise site.fault(
            f"index {place} is not in 1..{len(base)}", "lists count from 1" if place == 0 else None
        )
    item = base[place - 1]
    return float(item) if isinstance(item, np.floating) else item


def indexed_by_all(base: Value, indices: Sequence[Value], site: Site) -> Value:
    """`base[i][j]`. An array with a term among its indices is looked up in one step."""
    for place, index in enumerate(indices):
        if isinstance(index, Term) and isinstance(base, np.ndarray) and base.ndim == len(indices) - place:
            return Term(
                "gather",
                tuple(expect_term(i, "number", "an index", site) for i in indices[place:]),
                site,
                base,
            )
        base = indexed(base, index, site)
    return base


def terms_in(value: Value) -> list[Term]:
    if isinstance(value, tuple):
        return [term for item in value for term in terms_in(item)]
    return [value] if isinstance(value, Term) else []


def deferred(function: Callable[..., Value], arguments: Sequence[Value], kind: Kind, site: Site) -> Term:
    """The call of `function`, put off until the terms among its arguments have values."""
    holes = tuple(dict.fromkeys(terms_in(tuple(arguments))))
    known: dict[tuple[Value, ...], Value] = {}

    def filled(value: Value, values: dict[Term, Value]) -> Value:
        if isinstance(value, tuple):
            return make_list([filled(item, values) for item in value], site)
        return values[value] if isinstance(value, Term) else value

    def call(*values: Value) -> Value:
        if values not in known:
            by_hole = dict(zip(holes, values, strict=True))
            known[values] = function(*[filled(argument, by_hole) for argument in arguments])
        return known[values]

    return Term("deferred", holes, site, call, kind)
