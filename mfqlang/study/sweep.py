"""Parameter values from outside a file: from Python, and from `-D`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import islice, product
from typing import Any

import numpy as np

from mfqlang import limits
from mfqlang.elaborate.declarations.world import World
from mfqlang.elaborate.eval.values import Value, items, make_list
from mfqlang.ir.site import Site
from mfqlang.solve.api.reals import MAX_DEPTH, Place, fault, plain_array, real_array
from mfqlang.study.frozen import is_scipy_law, law_of
from mfqlang.syntax import tree


@dataclass(frozen=True)
class Written:
    """The values of a `-D`, as expressions. A range among them stands for each of its values."""

    expressions: tuple[tree.Expr, ...]

    @property
    def is_sweep(self) -> bool:
        return len(self.expressions) > 1 or isinstance(self.expressions[0], tree.Range)


def from_python(name: str, value: Any, site: Site) -> Value:
    if isinstance(value, Written):
        return value.expressions[0]
    try:
        return _converted(value, f"`{name}`", (), site)
    except ValueError as problem:
        raise site.error(str(problem)) from None


def _converted(value: Any, name: str, place: Place, site: Site) -> Value:
    if type(value) is float and not math.isnan(value):
        return value
    if isinstance(value, bool | np.bool_ | str):
        return str(value) if isinstance(value, str) else bool(value)
    if is_scipy_law(value):
        return law_of(value, f"an item of {name}" if place else name, site)
    if len(place) > MAX_DEPTH:
        raise fault(name, (), f"nests deeper than the limit of {MAX_DEPTH} levels")
    if isinstance(value, range) and value[limits.MATRIX_ENTRIES :]:
        raise fault(name, place, f"is past the limit of {limits.MATRIX_ENTRIES:,} entries")
    if not isinstance(value, list | tuple | range):
        value = plain_array(value, name, place)
        if value.dtype.kind == "S":
            raise fault(name, place, "must be a real number or a string, not bytes")
        if not value.ndim and isinstance(value[()], bool | np.bool_ | str):
            return _converted(value[()], name, place, site)
        if not value.ndim or value.dtype.kind not in "OUTb":
            array = real_array(value, name, place)
            return array if array.ndim else float(array)
    return make_list(
        [_converted(item, name, (*place, index), site) for index, item in enumerate(value)], site
    )


def _swept(name: str, given: Any, site: Site) -> list[Value]:
    """A table is swept by its rows. The list stops just past the limit, as an iterator may never end."""
    name = f"the sweep of `{name}`"
    try:
        if hasattr(given, "__array__") or hasattr(given, "toarray"):
            given = plain_array(given, name)
        if isinstance(given, str | bytes) or not np.iterable(given):
            return []
        values = list(islice(given, limits.SWEEP_POINTS + 1))
        return [_converted(value, name, (index,), site) for index, value in enumerate(values)]
    except ValueError as problem:
        raise site.error(str(problem)) from None


def sweep_points(sweep: Mapping[str, Any], world: World, site: Site) -> list[dict[str, Value]]:
    """Every combination, with the first name varying slowest."""
    columns = []
    for name, given in sweep.items():
        values: list[Value] = []
        if isinstance(given, Written):
            for expression in given.expressions:
                value = world.evaluator.value(expression, world.scope)
                values += items(value) if isinstance(expression, tree.Range) else [value]
        else:
            values = _swept(name, given, site)
        if not values:
            raise site.error(f"the sweep of `{name}` needs a list of one or more values")
        columns.append(values)
    if math.prod(map(len, columns)) > limits.SWEEP_POINTS:
        raise site.error(f"this sweep has more points than the limit of {limits.SWEEP_POINTS:,}")
    return [dict(zip(sweep, values, strict=True)) for values in product(*columns)]
