"""The built-in functions and distributions."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from mfqlang import limits
from mfqlang.diagnostics import Diagnostic, did_you_mean
from mfqlang.elaborate.eval.callables import Arguments, Builtin, bind
from mfqlang.elaborate.eval.uncertain import settled
from mfqlang.elaborate.eval.values import (
    Value,
    arithmetic,
    deferred,
    describe,
    expect,
    is_list,
    items,
    make_list,
    terms_in,
)
from mfqlang.ir import distributions
from mfqlang.ir.distributions import Concentrated, Distribution
from mfqlang.ir.site import Site
from mfqlang.ir.terms import Term

# Below this, a list of the greatest length allowed can be summed without overflow.
_LARGEST_SUMMAND = 1e300
_LIST_PARAMETERS = {"probs", "rates", "continue", "alpha", "A"}


def _fixed(name: str, parameters: Sequence[str], function: Callable[..., Value]) -> Builtin:
    def call(arguments: Arguments, site: Site) -> Value:
        bound = bind(name, parameters, parameters, arguments, site)
        return function(site, *(bound[parameter] for parameter in parameters))

    return Builtin(name, call)


def _operation(name: str, parameters: Sequence[str] = ("x",)) -> Builtin:
    return _fixed(name, parameters, lambda site, *values: arithmetic(name, values, site))


def _folded(name: str, values: Sequence[Value], site: Site) -> Value:
    """Pairwise, so that a long sum is neither deep nor inaccurate."""
    if len(values) == 1:
        return values[0]
    half = len(values) // 2
    return arithmetic(name, [_folded(name, values[:half], site), _folded(name, values[half:], site)], site)


def _extreme(name: str) -> Builtin:
    def call(arguments: Arguments, site: Site) -> Value:
        values: Value = [value for label, value in arguments if label is None]
        if len(values) != len(arguments) or not values or (len(values) == 1 and not is_list(values[0])):
            raise site.error(f"`{name}` takes a list, or two or more values without names")
        if len(values) == 1:
            values = values[0]
            if not len(values):
                raise site.fault(f"an empty list has no `{name}`")
            if is_list(values[0]):
                raise site.error(f"`{name}` of a matrix is ambiguous", f"write `[{name}(row) for row in M]`")
            if isinstance(values, np.ndarray):
                return float(values.min() if name == "min" else values.max())
        return _folded(name, values, site)

    return Builtin(name, call)


def _as_list(name: str, value: Value, site: Site) -> Value:
    if not is_list(value):
        raise site.error(f"`{name}` takes a list, not {describe(value)}")
    return value


def _sum(site: Site, values: Value) -> Value:
    values = _as_list("sum", values, site)
    if (
        isinstance(values, np.ndarray)
        and values.ndim == 1
        and (largest := np.abs(values).max(initial=0)) < _LARGEST_SUMMAND
    ):
        # Added to the largest entry and taken off again, a total of mere rounding is 0, as in any sum.
        total = math.fsum(values.tolist())
        cancels = arithmetic("-", [float(largest) + total, float(largest)], site) == 0
        return 0.0 if cancels else total
    if len(values) == 1 and isinstance(values[0], bool | str):
        expect(values[0], "number", "each item of a sum", site)
    return _folded("+", items(values), site) if len(values) else 0.0


def loader(warn: Callable[[Diagnostic], None]) -> Builtin:
    """`load`, which warns of what it skips."""

    def load(site: Site, path: Value) -> Value:
        from mfqlang.data.files import load_array

        if not isinstance(path, str):
            raise site.error(f"`load` takes a file's name in quotes, not {describe(path)}")
        return load_array(Path(site.span.file.name).parent / path, site.span, warn)

    return _fixed("load", ("path",), load)


def _plain(value: Value, site: Site) -> Value:
    """A list with plain numbers in place of its estimates."""
    if isinstance(value, tuple):
        return make_list([_plain(item, site) for item in value], site)
    return settled(value, site) if isinstance(value, float) else value


def _distribution(
    name: str, parameters: Sequence[str], build: Callable[..., Value], optional: Sequence[str] = ()
) -> Builtin:
    def call(arguments: Arguments, site: Site) -> Value:
        bound = bind(name, [*parameters, *optional], parameters, arguments, site)
        if optional and len(arguments) > len(parameters) + 1:
            raise site.error(f"`{name}` takes either a rate or a mean, not both")

        def checked(*values: Value) -> Value:
            given = dict(zip(bound, values, strict=True))
            for parameter, value in given.items():
                if parameter not in _LIST_PARAMETERS:
                    given[parameter] = settled(expect(value, "number", f"`{parameter}`", site), site)
                    continue
                given[parameter] = _plain(value, site)
                if not isinstance(given[parameter], np.ndarray):
                    raise site.error(f"`{parameter}` must be a list of numbers, not {describe(value)}")
            return build(site, *(given.get(parameter) for parameter in (*parameters, *optional)))

        if not terms_in(tuple(bound.values())):
            return checked(*bound.values())
        if name == "CME":
            raise site.error("a CME is only a horizon, so it can't depend on the queue's state")
        term = deferred(checked, list(bound.values()), "distribution", site)
        term.data.shape = _known_shape(name, bound)
        return term

    return Builtin(name, call)


def _known_shape(name: str, bound: dict[str, Value]) -> tuple[int, Value] | None:
    """The order and `alpha` of a distribution whose rates depend on the state, if its order does not."""
    if name in ("HyperExp", "PH"):
        alpha = bound["probs" if name == "HyperExp" else "alpha"]
        return (len(alpha), alpha) if is_list(alpha) else None
    order = 1.0 if name == "Exp" else bound.get("k")
    if is_list(bound.get("rates")):
        order = len(bound["rates"])
    if not isinstance(order, int | float) or not 1 <= order <= limits.DISTRIBUTION_ORDER:
        return None
    return int(order), np.eye(1, int(order))[0]


def distribution_member(value: Value, name: str, site: Site) -> Value:
    members = ("mean", "scv", "alpha", "A")
    if name not in members:
        raise site.error(
            f"a distribution has no `{name}`", did_you_mean(name, members) or f"it has {', '.join(members)}"
        )
    if isinstance(value, Concentrated):
        from mfqlang.cme import concentrated_shape

        shape = concentrated_shape(value.order)
        return {"mean": value.mean, "scv": shape.scv, "alpha": shape.alpha, "A": shape.matrix / value.mean}[
            name
        ]
    if isinstance(value, Distribution):
        return getattr(value, name)
    if name in ("mean", "scv"):
        return deferred(lambda found: getattr(found, name), [value], "number", site)
    if (shape := _shape_of(value)) is None:
        raise site.error(f"`.{name}` needs the same number of phases and the same start in every state")
    order, alpha = shape

    def entry(i: int, j: int) -> Term:
        return deferred(lambda found: float(found.A[i, j]), [value], "number", site)

    return alpha if name == "alpha" else tuple(tuple(entry(i, j) for j in range(order)) for i in range(order))


def _shape_of(term: Term) -> Value:
    if term.op == "constant":
        return len(term.data.alpha), term.data.alpha
    if term.op in ("where", "select"):
        first, *others = (_shape_of(option) for option in term.args[1:])
        agree = first and all(other and np.array_equal(other[1], first[1]) for other in others)
        return first if agree else None
    return getattr(term.data, "shape", None)


BUILTINS: dict[str, Value] = {
    builtin.name: builtin
    for builtin in (
        *map(_operation, ("abs", "floor", "ceil", "round", "sqrt", "exp", "log")),
        *map(_extreme, ("min", "max")),
        _operation("mod", ("x", "divisor")),
        _fixed("sum", ("list",), _sum),
        _fixed("len", ("list",), lambda site, values: float(len(_as_list("len", values, site)))),
        _distribution("Exp", (), distributions.exponential, ("rate", "mean")),
        _distribution("Erlang", ("k",), distributions.erlang, ("rate", "mean")),
        _distribution("HyperExp", ("probs", "rates"), distributions.hyperexponential),
        _distribution("Coxian", ("rates", "continue"), distributions.coxian),
        _distribution("PH", ("alpha", "A"), distributions.phase_type),
        _distribution("Fit", ("mean", "scv"), distributions.fit),
        _distribution("CME", ("N", "mean"), distributions.concentrated),
    )
}
