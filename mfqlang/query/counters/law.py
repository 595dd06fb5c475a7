"""A customer's `wait` or `sojourn` as a law. Its columns are: served at once, served after a wait, and gave up."""

from __future__ import annotations

import math

import numpy as np

from mfqlang.ir.distributions import Distribution
from mfqlang.ir.grid import Grid
from mfqlang.ir.measure import Quantity
from mfqlang.ir.scalars import Array, estimated
from mfqlang.query.counters.tagged import Waiting
from mfqlang.query.statistics.layout import Law, Layout, Measured
from mfqlang.solve.blocks import SolveError
from mfqlang.solve.transient.absorbing import Ending
from mfqlang.solve.transient.uniformization import PhaseType

WAIT, SOJOURN, SERVED = (Quantity(name).key for name in ("wait", "sojourn", "served"))
_AT_ONCE, _AFTER_A_WAIT, _GAVE_UP = range(_OUTCOMES := 3)


def customer_layout(variable: str) -> Layout:
    """The point 0, and all that lies above it. Beside `sojourn`, `wait` is known only to be 0 or not."""
    leaves = {
        WAIT: np.array([[0.0, 1, 1]]),
        SERVED: np.array([[1.0, 1, 0]]),
        variable: np.array([[0.0], [1]]),
    }
    return Layout(variable, np.zeros(2), np.array([0, math.inf]), Grid(leaves), rate=np.ones((1, _OUTCOMES)))


class Passing:
    """The wait, and then the `service` if one is given, as one chain. The laws of all kinds of customer share it."""

    def __init__(self, waiting: Waiting, service: Distribution | None) -> None:
        self.waiting, self.service = waiting, service
        self.footprint = 30 * waiting.size
        self._ending: Ending | None = None

    def ending(self, initial: Array) -> Ending:
        from scipy.sparse import bmat, csr_matrix

        if self._ending:
            return self._ending.started(initial)
        waiting, service = self.waiting, self.service
        rates, exits = waiting.rates, np.zeros((waiting.size, _OUTCOMES))
        exits[:, _GAVE_UP] = waiting.gives_up
        if service is None:
            exits[:, _AFTER_A_WAIT] = waiting.called
        else:
            phases = csr_matrix(np.maximum(service.A, 0))
            starts = csr_matrix(waiting.called[:, None]) @ csr_matrix(service.alpha)
            rates = bmat([[rates, starts, None], [None, phases, None], [None, None, phases]], "csr")
            ends = (np.outer(service.exits, np.eye(_OUTCOMES)[way]) for way in (_AFTER_A_WAIT, _AT_ONCE))
            exits = np.vstack([exits, *ends])
        self._ending = Ending(rates, exits, initial)
        return self._ending


class CustomerLaw(Law):
    """The time of the `chosen` arrivals, whose rate is `flow`."""

    has_exact_windows = False

    def __init__(self, passing: Passing, chosen: Array) -> None:
        initial, at_once = passing.waiting.arrivals(chosen)
        self.flow = float(initial.sum()) + at_once
        initial, at_once = initial / (self.flow or 1.0), at_once / (self.flow or 1.0)
        self._atom = np.zeros((1, _OUTCOMES))
        if service := passing.service:
            initial = np.concatenate([initial, 0 * service.alpha, at_once * service.alpha])
        else:
            self._atom[0, _AT_ONCE] = at_once
        self._ending = passing.ending(initial) if initial.any() else None
        self.footprint = 2 * len(initial)

    def moments(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Measured:
        if not zone:
            return Measured(self._atom)
        if self._ending is None:
            return Measured(np.zeros((degree + 1, _OUTCOMES)))
        if high == math.inf:
            value, share = self._ending.beyond(low, degree)
        else:
            value, share = self._ending.within(low, high, degree)
        return Measured(value, share * value)

    def density(self, zone: int, point: float, side: int) -> Measured:
        value, share = self._ending.density(point) if self._ending else (np.zeros(_OUTCOMES), 0.0)
        return Measured(value, share * value)

    def race(self, rival: Distribution, comes_first: bool, holds: Array) -> float:
        """The chance that the time ends before the rival, or after it, given the outcomes for which `holds` is 1."""
        before, after, share = np.zeros(_OUTCOMES), np.zeros(_OUTCOMES), 0.0
        if self._ending:
            before, after, share = self._ending.race(PhaseType(rival.alpha, rival.A, rival.exits))
        early, late = float((before + self._atom[0]) @ holds), float(after @ holds)
        if not early + late:
            raise SolveError("the condition after `given` has probability zero")
        value = (early if comes_first else late) / (early + late)
        return estimated(value, 2 * share * value)
