"""A solution by resolvents, as a law over just the classes of states that a measure can tell apart."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
from scipy import sparse

from mfqlang.compile.levels import level_table
from mfqlang.ir.grid import Grid
from mfqlang.ir.scalars import Array, estimated
from mfqlang.ir.terms import LEVEL, Term, walk
from mfqlang.query.laws.levels import state_grid
from mfqlang.query.sparse.solution import Solution, Truncation, flows_and_exits
from mfqlang.query.statistics.layout import Law, Layout, Measured
from mfqlang.query.statistics.population import Population
from mfqlang.solve.blocks import Exit, index_of, is_regime, regime_zone, threshold_zone
from mfqlang.solve.sparse.law import Expansion

# The checks' differences are multiplied by this. `tests/test_sparse.py` shows that the result covers the truth.
_SAFETY = 4
# The rounding of a solve, as a share of its vectors' norm, and that of a stationary law.
_SOLVE_ROUNDING, _LAW_ROUNDING = 1e-16, 2e-13
# With more columns than one for this many states, the poles are summed first, to save a copy of all the vectors.
_FEWEST_STATES_PER_COLUMN = 8
# Past this many times 1/θ, a tail is below the chance of the dropped states.
_DECADES = 60.0
_FLOWS = {"inflow", "outflow", "drift"}


class Columns:
    """`layout` has a column for each class, and `number` gives the column of each joint state."""

    def __init__(self, truncation: Truncation, used: Sequence[Term]) -> None:
        product = truncation.analysis.product
        reads = {name for term in used for name in term.reads}
        self.reads_state = bool(reads - {LEVEL})
        reads_flows = bool(reads & _FLOWS) or any(node.op == "flow" for node in walk(used))
        if reads_flows:
            used = [*used, product.model.inflow, product.model.outflow]
        pairs = zip(product.spaces, truncation.kept, strict=True)
        self._classes = [space.classes(used, product.model, kept) for space, kept in pairs]
        table = level_table(product.states([first for first, _ in self._classes]), product.levels)
        grid: Grid = state_grid(table, flows_and_exits(table)[0]) if reads_flows else table.grid
        edges = np.append(product.levels.repeat(2), np.inf)
        self.layout = Layout(LEVEL, edges[: table.row_count], edges[1 : table.row_count + 1], grid)
        self.count = table.environment.size

    def number(self) -> Array:
        def combined(slow: Array, fast: tuple[Array, Array]) -> Array:
            return np.asarray(np.add.outer(slow * len(fast[0]), fast[1]).ravel())

        return reduce(combined, self._classes, np.zeros(1, int))


class _Marginal(Law):
    """One expansion, summed into columns by `sums`, which has a matrix for each zone."""

    def __init__(self, solution: Solution, expansion: Expansion | None, sums: Callable[[int], _Sums]) -> None:
        self._solution, self._expansion, self._sums = solution, expansion, sums
        self._levels = solution.truncation.analysis.product.levels
        self._masses: dict[int, Measured] = {}

    def moments(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Measured:
        index, law = index_of(zone), self._solution.law
        if not is_regime(zone):
            if index not in self._masses:
                self._masses[index] = self._mass(index)
            return self._masses[index]
        if law is None or index not in self._solution.visited:
            return Measured(np.zeros((degree + 1, self._sums(zone).shape[1])))
        regime, bottom = index - self._solution.visited.start, self._levels[index]
        points = self._points(regime)
        values, anchor = law.modes[regime].window(points, low - bottom, high - bottom, degree, from_top)
        return self._combined(regime, values, anchor, zone)

    def density(self, zone: int, point: float, side: int) -> Measured:
        index, law = index_of(zone), self._solution.law
        if law is None or index not in self._solution.visited:
            return Measured(np.zeros(self._sums(zone).shape[1]))
        regime, x = index - self._solution.visited.start, point - self._levels[index]
        value, error = self._combined(
            regime, law.modes[regime].density(self._points(regime), x)[None], x, zone
        )
        return Measured(value[0], np.asarray(error)[0])

    def _points(self, regime: int) -> Array:
        assert self._expansion
        return self._expansion.fits[regime].points

    def _combined(self, regime: int, values: Array, anchor: float, zone: int) -> Measured:
        """The function with these values at the fit's points, by column, with its rounding."""
        law, expansion, sums = self._solution.law, self._expansion, self._sums(zone)
        assert law
        assert expansion
        coefficients, vectors = expansion.fits[regime](values), expansion.vectors[regime]
        scale = math.exp(law.log_scales[regime] + law.modes[regime].centre * anchor)
        if is_regime(zone) and sums.shape[1] * _FEWEST_STATES_PER_COLUMN <= sums.shape[0]:
            found = (coefficients @ sums.reduced(vectors)).real
        else:
            found = sums((coefficients @ vectors).real)
        noise = _SOLVE_ROUNDING * np.abs(coefficients) @ expansion.norms[regime]
        return Measured(scale * found, scale * np.outer(noise, sums.norms))

    def _mass(self, threshold: int) -> Measured:
        """G just below the threshold, less G just above, in the states that stay there."""
        solution, law, zone = self._solution, self._solution.law, threshold_zone(threshold)
        sums, place = self._sums(zone), threshold - solution.visited.start
        mass, error = np.zeros((2, 1, sums.shape[1]))
        if not 0 <= place <= len(solution.visited):
            return Measured(mass)
        if law is None or (place == law.peak and self._expansion and self._expansion.peak):
            mass += sums(solution.root[None])
            error += _LAW_ROUNDING * np.abs(mass)
        for regime, sign in ((place - 1, 1), (place, -1)):
            if law and 0 <= regime < len(law.modes):
                x = law.modes[regime].width if sign > 0 else 0.0
                found = self._combined(regime, law.modes[regime].at(self._points(regime), x)[None], x, zone)
                mass, error = mass + sign * found.value, error + found.error
        return Measured(mass, error)


class _Sums:
    """Turns vectors that are divided by √π into sums over each column's states, each times its rate."""

    def __init__(self, weights: Array, number: Array, count: int) -> None:
        self.shape = len(weights), count
        self.norms = np.sqrt(np.bincount(number, weights**2, count))
        self._matrix = sparse.csr_array(
            (weights, (number, np.arange(len(weights)))), shape=(count, len(weights))
        )
        self._reduced: dict[int, Array] = {}

    def __call__(self, vectors: Array) -> Array:
        return np.array([self._matrix @ vector for vector in vectors])

    def reduced(self, vectors: Array) -> Array:
        if id(vectors) not in self._reduced:
            if self.shape[1] == 1:
                self._reduced[id(vectors)] = vectors @ self._matrix.toarray().T
            else:
                self._reduced[id(vectors)] = self(vectors.real) + 1j * self(vectors.imag)
        return self._reduced[id(vectors)]


class SparsePopulation(Population):
    """`rate`, by zone and joint state, multiplies the law, and is not in the layout."""

    def __init__(self, solution: Solution, columns: Columns, rate: Array | None = None) -> None:
        self.layout, self._solution, self._columns = columns.layout, solution, columns
        self._rate = np.ones((1, 1)) if rate is None else rate
        self._number = columns.number()
        self._by_zone: dict[int, _Sums] = {}
        law = solution.law
        expansions = [law.solution, law.correction, *law.thinned] if law else [None]
        self._laws = [_Marginal(solution, expansion, self._sums) for expansion in expansions]

    def _sums(self, zone: int) -> _Sums:
        if zone not in self._by_zone:
            weights = self._solution.root * self._rate[min(zone, len(self._rate) - 1)]
            if not is_regime(zone):
                weights = weights * (self._solution.exits[index_of(zone)] == Exit.STAY.value)
            self._by_zone[zone] = _Sums(weights, self._number, self._columns.count)
        return self._by_zone[zone]

    def take(self, functional: Callable[[Law], Measured]) -> float:
        found, *checks = (functional(law) for law in self._laws)
        value, error = float(found.value), float(found.error)
        if checks:
            correction, *thinned = (float(check.value) for check in checks)
            error += _SAFETY * (abs(correction) + max(abs(other - value) for other in thinned))
        return estimated(value, error + self._truncation_error(functional, value))

    def _truncation_error(self, functional: Callable[[Law], Measured], value: float) -> float:
        truncation = self._solution.truncation
        if not truncation.error:
            return 0.0
        size = float(functional(_Envelope(self._solution, self._columns.count)).error)
        if self._columns.reads_state:
            # The measure may ask for just the dropped states.
            return truncation.error * max(size, 1.0) * float(np.abs(self._rate).max())
        error = truncation.error * size * float(np.abs(self._rate).max())
        return min(error, truncation.relative_error * abs(value)) if value else error


class _Envelope(Law):
    """No mass, but the error of one unit of it anywhere that the level can be. It shows the size of an integrand."""

    def __init__(self, solution: Solution, count: int) -> None:
        self._analysis, self._count = solution.truncation.analysis, count

    def _reach(self, zone: int) -> float:
        """How far into the regime the level gets. It is 0 if the level never gets there."""
        regime = index_of(zone)
        if regime not in self._analysis.visited:
            return 0.0
        return min(
            self._analysis.widths[regime], _DECADES / max(abs(self._analysis.decay_rates[regime]), 1e-300)
        )

    def moments(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Measured:
        visited, zeros = self._analysis.visited, np.zeros((degree + 1, self._count))
        if not threshold_zone(visited.start) <= zone < regime_zone(visited.stop):
            return Measured(zeros)
        length = min(high - low, self._reach(zone))
        return Measured(zeros, length ** np.arange(degree + 1.0)[:, None] / self._count)

    def density(self, zone: int, point: float, side: int) -> Measured:
        reach = self._reach(zone)
        return Measured(np.zeros(self._count), _DECADES / reach / self._count if reach else 0.0)
