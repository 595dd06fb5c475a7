"""A threshold as a block of the chain: it routes the flux of the layers on its two sides."""

from __future__ import annotations

import numpy as np

from mfqlang.solve.blocks import Array, Edges, Exit, Rates, Start, System, for_each
from mfqlang.solve.regimes.chain import Block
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
        self.staying = np.flatnonzero(exits == Exit.STAY.value)
        self.stopping = np.flatnonzero(exits == Exit.STOP.value)
        self._rising = self.above.rising if self.above else _NONE
        self._falling = self.below.falling if self.below else _NONE
        self.up = slice(len(self.staying), len(self.staying) + len(self._rising))
        self.down = slice(self.up.stop, self.up.stop + len(self._falling))
        self.size = self.down.stop
        self._columns = np.concatenate([self.staying, self._rising, self._falling, self.stopping])
        self._shares = self._exit_shares(exits)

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
        total, size = mass.sum(axis=1), self._system.size
        leaked: Array | float = 0.0
        if (settle := self.threshold.settle) is not None:
            everything = np.arange(size)
            leaked = mass @ _rounded_off(1 - settle.row_sums(size))
            mass = mass @ settle.block(everything, everything, size)[:, :-1]
        routes = np.empty((len(total), len(self._columns) + 1), mass.dtype)
        routes[:, :-1] = mass[:, self._columns] * self._shares
        unrouted = np.bincount(self._columns, self._shares, size) == 0
        routes[:, -1] = mass @ unrouted + leaked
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
        brownian = np.flatnonzero(side.dynamics.variance[phases] > 0)
        if brownian.size:
            first, twins = (self.up.start, self._rising) if from_above else (self.down.start, self._falling)
            routes[brownian] *= 2
            routes[brownian, first + np.searchsorted(twins, phases[brownian])] -= 1
        return routes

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


def chain_blocks(junctions: list[Junction], s: Rates, start: Start | None) -> tuple[list[Block], Array]:
    """The chain's blocks, and the mass that ends at the start itself.

    The outcomes are the stopping phases of each junction in turn, and last everything that is lost.
    """
    firsts = np.cumsum([0] + [len(junction.stopping) for junction in junctions]).tolist()
    outcomes = firsts[-1] + 1
    departures = [junction.departures(s) for junction in junctions]
    layers = [junction.above.layer for junction in junctions if junction.above]
    kind = np.result_type(*{matrix.dtype for matrix in (*departures, *layers)})
    sizes = [0, *(junction.size for junction in junctions), 0]
    blocks, batch = [], np.shape(s)
    for below, size, above in zip(sizes, sizes[1:], sizes[2:], strict=False):
        within, upward, downward, out = (
            np.zeros((*batch, size, width), kind) for width in (size, above, below, outcomes)
        )
        blocks.append(Block(within, upward, downward, out, np.zeros((*batch, size), kind)))

    def send(routes: Array, to: int, states: Array, out: Array) -> None:
        """Adds routes of junction `to` to the rates into its states, and to those out of the chain."""
        size = junctions[to].size
        states += routes[..., :size]
        out[..., firsts[to] : firsts[to + 1]] += routes[..., size:-1]
        out[..., -1] += routes[..., -1]

    rare_ends: list[tuple[Block, Array, int]] = []

    def cross(routes: Array, origin: int, to: int) -> None:
        """Where the clock doesn't leak, a chance of crossing that underflows is given with its exponent apart."""
        is_upward, block = to > origin, blocks[origin]
        if is_upward:
            regime, ports, onward = junctions[origin].above, junctions[origin].up, block.up
        else:
            regime, ports, onward = junctions[origin].below, junctions[origin].down, block.down
        rows, out = np.s_[..., ports, :], block.out
        rare = None
        if is_timeless and regime and regime.ladder:
            rare = regime.ladder.rare_crossing(regime.height, is_upward)
        if rare:
            crossing, exponent = rare
            routes = crossing @ junctions[to].arrivals(from_above=not is_upward)
            out = np.zeros_like(out)
            rare_ends.append((block, out, exponent))
            if is_upward:
                block.up_exponent = exponent
            else:
                block.down_exponent = exponent
        send(routes, to, onward[rows], out[rows])

    is_timeless = not batch and not s and kind.kind != "c"
    for index, (junction, block) in enumerate(zip(junctions, blocks, strict=True)):
        staying = np.s_[..., : junction.up.start, :]
        send(departures[index], index, block.within[staying], block.out[staying])
        if junction.above is None:
            continue
        layer, up, rows = junction.above.layer, len(junction.above.rising), np.s_[..., junction.up, :]
        to_lower = layer[..., up:-1] @ junction.arrivals(from_above=True)
        send(to_lower[..., :up, :], index, block.within[rows], block.out[rows])
        block.out[rows][..., -1] += layer[..., :up, -1]
        if index + 1 == len(junctions):
            # What crosses an unbounded regime has escaped.
            block.out[rows][..., -1] += layer[..., :up, :up].sum(axis=-1)
            continue
        upper, upper_rows = blocks[index + 1], np.s_[..., junctions[index + 1].down, :]
        to_upper = layer[..., :up] @ junctions[index + 1].arrivals(from_above=False)
        cross(to_upper[..., :up, :], index, index + 1)
        send(to_upper[..., up:, :], index + 1, upper.within[upper_rows], upper.out[upper_rows])
        cross(to_lower[..., up:, :], index + 1, index)
        upper.out[upper_rows][..., -1] += layer[..., up:, -1]
    for block, out, exponent in rare_ends:
        block.add_out(out, exponent)
    at_once = np.zeros((*batch, outcomes), kind)
    if start is not None:
        send(
            junctions[start.threshold].started(start),
            start.threshold,
            blocks[start.threshold].source,
            at_once,
        )
    return blocks, at_once
