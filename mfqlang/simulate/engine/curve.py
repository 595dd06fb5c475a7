"""The course of a step along which the flows or rates vary: a polynomial in time for each of four totals."""

from __future__ import annotations

from mfqlang.simulate.engine.native import inlined, native
from mfqlang.simulate.engine.state import Engine

# The change of the level, and the integrals of the total rate, the inflow and the outflow.
RISE, HAZARD, CAME, WENT = range(4)
TOTALS, COEFFICIENTS = 4, 4
_HALVINGS = 42


@inlined
def total_at(e: Engine, total: int, offset: float) -> float:
    share, at, curve = offset / e.span, COEFFICIENTS * total, e.curve
    rest = 1 - share
    return share * (curve[at] + rest * (curve[at + 1] + share * (curve[at + 2] + rest * curve[at + 3])))


@native
def time_past(e: Engine, total: int, low: float, high: float, latest: float) -> float:
    """When a total passes `low` or `high`. It is `latest` if it has not by then."""
    early, late = 0.0, latest
    for _ in range(_HALVINGS):
        middle = (early + late) / 2
        if low <= total_at(e, total, middle) <= high:
            early = middle
        else:
            late = middle
    return late
