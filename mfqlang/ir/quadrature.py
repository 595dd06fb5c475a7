"""Integrals and tables of functions that are smooth between known marks, and may be singular at them.

Both use the tanh-sinh change of variable: Takahasi and Mori, "Double Exponential Formulas for Numerical
Integration" (1974).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mfqlang.ir.scalars import Array

Function = Callable[[Array], Array]

# Past this, either way, the new variable is within rounding of a panel's end.
_REACH = 3.25
_NODES = np.linspace(-_REACH, _REACH, 79)
# A table's points come within 1e-13 of a panel's ends, and are close enough for about 11 digits.
_TABLE_NODES = np.linspace(-2.95, 2.95, 241)
_SPLINE_DEGREE = 9
# A panel narrower than this share of its place is only rounding.
_NARROWEST_PANEL = 1e-12
# A table starts early by this share of its span, so that its first mark has a left side too.
_MARGIN = 1e-6


def _share(t: Array) -> Array:
    """How far along its panel a node lies."""
    return np.asarray(1 / (1 + np.exp(-np.pi * np.sinh(t))))


def panel_rule(edges: Array) -> tuple[Array, Array]:
    """Points and weights over the span of each row of edges, which may come in any order."""
    edges = np.sort(edges, axis=1)
    widths = np.diff(edges, axis=1)
    used = widths.any(axis=0)
    starts, widths = edges[:, :-1][:, used, None], widths[:, used, None]
    weights = np.cosh(_NODES) * _share(_NODES) * _share(-_NODES)
    shape = len(edges), used.sum() * len(_NODES)
    return (starts + widths * _share(_NODES)).reshape(shape), (widths * weights / weights.sum()).reshape(
        shape
    )


def tabulated(function: Function, marks: Array, low: float) -> Function:
    """A quick stand-in, from `low` on, for a function that is constant past its last mark.

    Where it jumps, at a mark, it has the value from the left.
    """
    from scipy.interpolate import make_interp_spline

    edges = np.unique(np.append(marks[marks >= low], low - _MARGIN * np.abs(marks - low).max()))
    edges = edges[np.append(True, np.diff(edges) > _NARROWEST_PANEL * np.abs(edges[1:]))]
    widths, shares = np.diff(edges), _share(_TABLE_NODES)
    points = edges[:-1, None] + widths[:, None] * shares
    splines = [make_interp_spline(_TABLE_NODES, function(row), _SPLINE_DEGREE) for row in points]
    beyond = float(function(np.array([np.inf]))[0])

    def looked_up(x: Array) -> Array:
        values, panels = np.full(x.shape, beyond), np.maximum(np.searchsorted(edges, x, "left") - 1, 0)
        for panel, spline in enumerate(splines):
            inside = panels == panel
            share = np.clip((x[inside] - edges[panel]) / widths[panel], shares[0], shares[-1])
            values[inside] = spline(np.arcsinh(np.log(share / (1 - share)) / np.pi))
        return values

    return looked_up
