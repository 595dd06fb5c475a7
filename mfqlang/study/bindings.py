"""The values of some parameters or `for` names: one point of a sweep or of a search."""

from __future__ import annotations

from collections.abc import Hashable

from mfqlang.elaborate.eval.values import Value, as_text, is_list, items

Bindings = dict[str, Value]


def bindings_key(bindings: Bindings) -> Hashable:
    return tuple((name, _key(bindings[name])) for name in sorted(bindings))


def _key(value: Value) -> Hashable:
    if is_list(value):
        return tuple(map(_key, items(value)))
    return type(value) is bool, value


def label_of(value: Value) -> float | bool | str:
    if isinstance(value, bool | str):
        return value
    return float(value) if isinstance(value, float) else as_text(value)
