"""Results as an xarray `Dataset`, with an axis for each swept or `for` name."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import xarray

from mfqlang.report.table import by_query
from mfqlang.rows import Incomplete, Label, Row, point_text

# Python takes True for 1, and an axis must not.
Key = tuple[bool, Label]
Axis = dict[Key, int]
# A query that gives a list at some points and a number at others has that number as its first item.
_FIRST_ITEM = 1.0


def dataset(rows: Sequence[Row], incomplete: Incomplete | None) -> xarray.Dataset:
    """Queries share the axis of a name, which has the values of them all. NaN marks a point without a row."""
    queries = by_query(rows)
    axes = {name: _axis(name, queries.values()) for name in _names(rows)}
    # xarray has one set of names for variables and axes. CSV keeps its columns apart in the same way.
    dimensions = {name: f"at.{name}" if name in queries else name for name in axes}
    variables = {}
    for query, own in queries.items():
        names = _names(own)
        places = _places(own, {name: axes[name] for name in names})
        for suffix, read in _columns(own).items():
            values = np.full([len(axes[name]) for name in names], np.nan)
            for place, row in places.items():
                values[place] = read(row)
            variables[query + suffix] = ([dimensions[name] for name in names], values)
    coordinates = {dimensions[name]: _coordinate(axis) for name, axis in axes.items()}
    return xarray.Dataset(variables, coordinates, {"incomplete": str(incomplete)} if incomplete else {})


def _names(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row.at))


def _key(row: Row, name: str) -> Key:
    label = row.at.get(name, _FIRST_ITEM)
    return isinstance(label, bool), label


def _axis(name: str, queries: Iterable[list[Row]]) -> Axis:
    """The labels keep the order in which they were run. Numbers that have no one such order are sorted."""
    runs: dict[object, dict[Key, None]] = {}
    for row in (row for own in queries for row in own if name in row.at):
        others = tuple(_key(row, other) for other in row.at if other != name)
        runs.setdefault((row.query, others), {})[_key(row, name)] = None
    orders = [list(run) for run in runs.values()]
    keys = list(dict.fromkeys(key for order in orders for key in order))
    if any(order != keys for order in orders) and all(isinstance(label, float) for _, label in keys):
        keys.sort()
    return {key: place for place, key in enumerate(keys)}


def _places(rows: Sequence[Row], axes: dict[str, Axis]) -> dict[tuple[int, ...], Row]:
    places: dict[tuple[int, ...], Row] = {}
    for row in rows:
        first = places.setdefault(tuple(axis[_key(row, name)] for name, axis in axes.items()), row)
        if first.value != row.value:
            raise ValueError(
                f"`{row.query}` has two values at [{point_text(row.at)}], so they can't lie on an axis;"
                " sweep a number that picks from a list, or use `to_dataframe()`"
            )
    return places


def _columns(rows: Sequence[Row]) -> dict[str, Callable[[Row], float]]:
    """By the suffix of the variable's name. It has a space, so that no query can spell it."""
    columns: dict[str, Callable[[Row], float]] = {"": lambda row: row.value}
    if any(row.error is not None for row in rows):
        columns[" error"] = lambda row: row.error or 0.0
    if any(row.simulated for row in rows):
        columns[" simulated"] = lambda row: row.simulated.value if row.simulated else np.nan
        columns[" simulated error"] = lambda row: row.simulated.error if row.simulated else np.nan
    return columns


def _coordinate(axis: Axis) -> Any:
    labels = [label for _, label in axis]
    is_mixed = len({isinstance(label, bool) + 2 * isinstance(label, str) for label in labels}) > 1
    return np.array(labels, object if is_mixed else None)
