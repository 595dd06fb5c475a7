"""A threshold as a junction: it routes the flux of the layers on its two sides."""

from __future__ import annotations

import numpy as np

from mfqlang.solve.blocks import Array, Edges, Exit, Rates, Start, System, for_each
from mfqlang.solve.regimes.graph import Support
from mfqlang.solve.regimes.regime import Regime

_NONE = np.zeros(0, int)
# A row of chances that sums to 1 within this, about 50 ulps, loses no paths: the rest is rounding.
_ROW_SUM_TOLERANCE = 1e-14


class Junction:
    """Its states are the phases that stay, the ports that leave upward, and those that leave downward.

    A route is a row over these states, then the phases that stop, then a last column for what is lost.
    A Brownian flux a that arrives is absorbed if its twin port returns -a: then 2a has arrived. Sending
    that on again gives reflection, and, shared by impedance, the continuity condition (32) of Horváth and
    Telek (2017), who are cited in full in `law`.
    """

    def __init__(self, system: System, support: Support, regimes: list[Regime], index: int) -> None:
        self._system, self.index = system, index
        self.threshold = threshold = system.thresholds[index]
        self.below = regimes[index - 1] if index else None
        self.above = regimes[index] if index < len(regimes) else None
        exits = np.where(support.at[index], threshold.exits, -1)
        self.staying = (exits == Exit.STAY.value).nonzero()[0]
        self.stopping = (exits == Exit.STOP.value).nonzero()[0]
        self._rising = self.above.rising if self.above else _NONE
        self._falling = self.below.falling if self.below else _NONE
        self.up = slice(len(self.staying), len(self.staying) + len(self._rising))
        self.down = slice(self.up.stop, self.up.stop + len(self._falling))
        self.size = self.down.stop
        self._columns = np.concatenate([self.staying, self._rising, self._falling, self.stopping])
        self._shares = self._exit_shares(exits)
        self._is_unrouted = np.bincount(self._columns, self._shares, system.size) == 0

    def _exit_shares(self, exits: Array) -> Array:
        """For each column, the share of its phase that goes there."""
        upward, downward = (exits == Exit.UP.value).astype(float), (exits == Exit.DOWN.value).astype(float)
        both = exits == Exit.BOTH.value
        if self.above and self.below and both.any():
            lower, upper = (
                side.impedance(self._system.continuity)[both] for side in (self.below, self.above)
            )
            upward[both], downward[both] = lower / (lower + upper), upper / (lower + upper)
        shares = np.ones(len(self._columns))
        shares[self.up], shares[self.down] = upward[self._rising], downward[self._falling]
        return shares

    def _landing(self, mass: Array) -> Array:
        """The routes of rows of mass over all phases."""
        size = self._system.size
        leaked: Array | float = 0.0
        if (settle := self.threshold.settle) is not None:
            everything = np.arange(size)
            leaked = mass @ _rounded_off(1 - settle.row_sums(size))
            mass = mass @ settle.block(everything, everything, size)[:, :-1]
        routes = np.empty((len(mass), len(self._columns) + 1), mass.dtype)
        routes[:, :-1] = mass[:, self._columns] * self._shares
        routes[:, -1] = mass @ self._is_unrouted + leaked
        return routes

    def _rows(self, edges: Edges, phases: Array) -> Array:
        size = self._system.size
        return edges.block(phases, np.arange(size), size)[:, :-1]

    def arrivals(self, from_above: bool) -> Array:
        """The route of each port that arrives from one side."""
        side = self.above if from_above else self.below
        assert side is not None
        phases = side.falling if from_above else side.rising
        if self.threshold.arrival is None:
            mass = np.zeros((len(phases), self._system.size))
            mass[np.arange(len(phases)), phases] = 1
        else:
            mass = self._rows(self.threshold.arrival, phases)
        routes = self._landing(mass)
        brownian = side.dynamics.variance[phases].nonzero()[0]
        if brownian.size:
            first, twins = (self.up.start, self._rising) if from_above else (self.down.start, self._falling)
            routes[brownian] *= 2
            routes[brownian, first + np.searchsorted(twins, phases[brownian])] -= 1
        return routes

    @property
    def is_complex(self) -> bool:
        """Whether any rate here is complex, even at a real s."""
        threshold, dynamics = self.threshold, self.threshold.dynamics
        moves = dynamics.rates, dynamics.up, dynamics.down, threshold.settle, threshold.arrival
        parts = [edges.weight for edges in moves if edges is not None]
        if self.above:
            parts.append(self.above.layer)
        return np.result_type(dynamics.leak, *parts).kind == "c"

    def departures(self, s: Rates) -> Array:
        """The rates out of the phases that stay."""
        dynamics, staying = self.threshold.dynamics, self.staying
        rates = self._landing(self._rows(dynamics.rates, staying))
        leak = dynamics.leak_at(s)[..., staying]
        rates = for_each(
            leak.shape[:-1], rates, np.result_type(rates, leak, dynamics.up.weight, dynamics.down.weight)
        )
        rates[..., -1] += leak
        if self._system.is_discrete:
            for edges, ports, columns in (
                (dynamics.up, self._rising, self.up),
                (dynamics.down, self._falling, self.down),
            ):
                steps = edges.block(staying, ports, self._system.size)
                rates[..., columns] = steps[:, :-1]
                rates[..., -1] += steps[:, -1]
        return rates

    def started(self, start: Start) -> Array:
        """The route of the mass that starts here."""
        if not start.is_leaving:
            return np.asarray(self._landing(start.weights[None, :])[0])
        route = np.zeros(len(self._columns) + 1, start.weights.dtype)
        route[self.up], route[-1] = start.weights[self._rising], np.delete(start.weights, self._rising).sum()
        return route


def _rounded_off(missing: Array) -> Array:
    return np.where(np.abs(missing) < _ROW_SUM_TOLERANCE, 0, missing)
