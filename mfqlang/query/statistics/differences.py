"""Differences that can't be avoided, with the rounding of their terms as an error."""

from __future__ import annotations

import numpy as np

from mfqlang.ir.scalars import Array
from mfqlang.query.statistics.layout import Measured

# The relative error of a solve's chances and moments.
SOLVE_ROUNDING = 2e-14
# Rounding below this share of a value is that of any exact result, and is no reason to show an error.
_ORDINARY = 1e-12


def noticeable(rounding: Array | float, value: Array) -> Array:
    """The rounding, where it has cost the value digits."""
    return np.where(rounding > _ORDINARY * np.abs(value), rounding, 0.0)


def difference(whole: Array, part: Array) -> Measured:
    """The mass that is left, where each term comes from a solve."""
    value = np.maximum(whole - part, 0)
    return Measured(value, noticeable(SOLVE_ROUNDING * np.abs(part), value))


def combination(matrix: Array, terms: Measured) -> Measured:
    """matrix @ terms, for a matrix with entries of both signs."""
    value, sizes = matrix @ terms.value, np.abs(matrix)
    inherited = sizes @ np.broadcast_to(terms.error, terms.value.shape)
    return Measured(value, inherited + noticeable(SOLVE_ROUNDING * sizes @ np.abs(terms.value), value))


def surer(first: Measured, second: Measured) -> Measured:
    """Of two ways to the same values, entry by entry, the one with the smaller error."""
    is_second = np.less(second.error, first.error)
    return Measured(
        np.where(is_second, second.value, first.value), np.where(is_second, second.error, first.error)
    )
