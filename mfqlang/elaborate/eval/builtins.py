"""The built-in functions."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from mfqlang.diagnostics import Diagnostic
from mfqlang.elaborate.eval.callables import Arguments, Builtin, bind
from mfqlang.elaborate.eval.laws import LAW_BUILTINS
from mfqlang.elaborate.eval.uncertain import settled
from mfqlang.elaborate.eval.values import (
    Value,
    arithmetic,
    describe,
    expect,
    expect_fixed,
    expect_whole,
    is_list,
    items,
)
from mfqlang.ir.site import Site

# Below this, a list of the greatest length allowed can be summed without overflow.
_LARGEST_SUMMAND = 1e300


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

    def load(arguments: Arguments, site: Site) -> Value:
        from mfqlang.data.files import load_array

        bound = bind("load", ("path", "column"), ("path",), arguments, site)
        path, column = bound["path"], bound.get("column")
        if not isinstance(path, str):
            raise site.error(f"`load` takes a file's name in quotes, not {describe(path)}")
        if isinstance(column, float):
            column = expect_whole(column, "a column's number", site, least=1)
        elif not isinstance(column, str | None):
            raise site.error(f"`column` is a header in quotes or a number from 1, not {describe(column)}")
        return load_array(Path(site.span.file.name).parent / path, site.span, warn, column)

    return Builtin("load", load)


def _binned(site: Site, times: Value, sizes: Value, step: Value) -> Value:
    from mfqlang.data.bins import binned
    from mfqlang.data.cells import DataFault

    for name, value in (("times", times), ("sizes", sizes)):
        if not isinstance(value, np.ndarray) or value.ndim != 1:
            found = "a matrix" if isinstance(value, np.ndarray) else describe(value)
            hint = (
                "to count events, give each the size 1: `0 * times + 1`" if isinstance(sizes, float) else None
            )
            raise site.error(f"`{name}` must be a list of plain numbers, not {found}", hint)
    try:
        return binned(times, sizes, settled(expect_fixed(step, "number", "`step`", site), site))
    except DataFault as fault:
        raise site.fault(fault.message, fault.hint) from None


BUILTINS: dict[str, Value] = {
    builtin.name: builtin
    for builtin in (
        *map(_operation, ("abs", "floor", "ceil", "round", "sqrt", "exp", "log", "sin", "cos")),
        *map(_extreme, ("min", "max")),
        _operation("mod", ("x", "divisor")),
        _fixed("sum", ("list",), _sum),
        _fixed("len", ("list",), lambda site, values: float(len(_as_list("len", values, site)))),
        _fixed("binned", ("times", "sizes", "step"), _binned),
        *LAW_BUILTINS,
    )
}
# These are looked up after every other name, even a query's.
CONSTANTS: dict[str, Value] = {"pi": math.pi}
