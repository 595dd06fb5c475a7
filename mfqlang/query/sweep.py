"""Parameter values from outside a file: from Python, and from `-D`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from mfqlang import limits
from mfqlang.elaborate.site import Site
from mfqlang.elaborate.values import Value, items, make_list
from mfqlang.elaborate.world import World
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
    if isinstance(value, bool | np.bool_ | str):
        return str(value) if isinstance(value, str) else bool(value)
    if isinstance(value, list | tuple | range):
        return make_list([from_python(name, item, site) for item in value], site)
    array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    if array.dtype.kind not in "iuf" or np.isnan(array).any():
        raise site.error(
            f"`{name}` must be a real number, a condition, a string or a list of them, without NaN"
        )
    return array.astype(float) if array.ndim else float(array)


def sweep_points(sweep: Mapping[str, Any], world: World, site: Site) -> list[dict[str, Value]]:
    """Every combination, with the first name varying slowest."""
    columns = []
    for name, given in sweep.items():
        values: list[Value] = []
        if isinstance(given, Written):
            for expression in given.expressions:
                value = world.evaluator.value(expression, world.scope)
                values += items(value) if isinstance(expression, tree.Range) else [value]
        elif np.iterable(given) and not isinstance(given, str):
            values = [from_python(name, value, site) for value in given]
        if not values:
            raise site.error(f"the sweep of `{name}` needs a list of one or more values")
        columns.append(values)
    if math.prod(map(len, columns)) > limits.SWEEP_POINTS:
        raise site.error(f"this sweep has more points than the limit of {limits.SWEEP_POINTS:,}")
    return [dict(zip(sweep, values, strict=True)) for values in product(*columns)]
