"""The state at a horizon: a functional is taken under the laws at exponential times, and those values are summed."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from mfqlang.ir import terms
from mfqlang.ir.laws import GeneralLaw
from mfqlang.ir.measure import Horizon
from mfqlang.ir.pieces import breakpoints
from mfqlang.ir.scalars import PRINTED, Array, error_of, estimated
from mfqlang.ir.site import Site
from mfqlang.ir.terms import Term
from mfqlang.query.inversion.solves import Solves
from mfqlang.query.inversion.transforms import at_horizon, at_random_horizon, gain
from mfqlang.query.laws.analysis import Analysis
from mfqlang.query.statistics.integrand import Integrand
from mfqlang.query.statistics.layout import Law, Layout, Measured
from mfqlang.query.statistics.population import Population

# A law that misses its total by more than this has lost digits, and its values are taken to miss as much.
_ROUNDING = 2e-13
# The share that is missing, times this, is taken as a value's relative error.
_CAUTION = 4
# A term with more cuts than this is taken to oscillate as the level crosses them.
_FEW_CUTS = 8


class Timed(Population):
    """`solves` stand in for the analysis's own."""

    def __init__(
        self, analysis: Analysis, layout: Layout, horizon: Horizon, solves: Solves[Any] | None = None
    ) -> None:
        self._analysis, self.layout, self._horizon = analysis, layout, horizon
        self._solves = solves or analysis.at_rates

    def take(self, functional: Callable[[Law], Measured]) -> float:
        return self._take(functional, 0.0)

    def _at_rates(self, functional: Callable[[Law], Measured], rates: Array) -> tuple[Array, Array]:
        """The functional at exponential times, and its errors."""
        solves, values, errors = self._solves, [], []
        for count, solution in zip(solves.batch_lengths(rates), solves.each(rates), strict=True):
            law = self._analysis.state_law(solution, self.layout)
            value, error = functional(law)
            if law.missing_mass > _ROUNDING:
                error = error + _CAUTION * law.missing_mass * np.abs(value)
            values.append(np.broadcast_to(value, count))
            errors.append(np.broadcast_to(error, count))
        return np.concatenate(values), np.concatenate(errors)

    def _take(self, functional: Callable[[Law], Measured], spacing: float) -> float:
        """`spacing` is that of the levels at which the functional repeats itself, or 0."""
        analysis, horizon, inherited = self._analysis, self._horizon, [0.0]
        assert not isinstance(horizon, GeneralLaw)
        if not isinstance(horizon, float):
            value, error, rounding = at_random_horizon(partial(self._at_rates, functional), horizon)
            if rounding > PRINTED * abs(value):
                return estimated(float(value), float(error + rounding), 0.0)
            return estimated(float(value), float(error), float(rounding))

        def transform(rates: Array) -> Array:
            values, errors = self._at_rates(functional, rates)
            # The lone rate only sets the scale, and is no term of the sum.
            if len(rates) > 1:
                inherited.append(float(errors.max()))
            return values

        rhythm = analysis.frequency.through_stripes(spacing) if spacing else analysis.frequency
        found = at_horizon(transform, horizon, rhythm, self._solves)
        return estimated(float(found.value), float(found.error) + max(inherited) * gain(horizon))

    def _spacing(self, term: Term) -> float:
        """A term with many pieces, such as `mod(level, 10)`, oscillates while the level passes through them."""
        if not isinstance(self._horizon, float):
            return 0.0
        for node in terms.walk([term]):
            if node.op in ("mod", "floor", "ceil", "round") and self.layout.variable in node.reads:
                has_period = node.op == "mod" and node.args[1].op == "constant"
                return abs(float(node.args[1].data)) if has_period else 1.0
        cuts = np.unique(breakpoints([term], self.layout.variable, self.layout.grid, self.layout.high.max()))
        return float(np.diff(cuts).min()) if len(cuts) > _FEW_CUTS else 0.0

    def expect(self, term: Term, site: Site, centre: float = -math.inf) -> float:
        integrand = Integrand(term, self.layout, site, centre)
        value = self._take(integrand.expectation, self._spacing(term))
        if self.layout.is_whole or not isinstance(self._horizon, float):
            return value
        # A point mass can cross a narrow window too fast to show, but it shows at each edge.
        height = np.nanmax(np.abs(integrand.coefficients[0]), initial=1)
        edges = [Integrand(edge, self.layout, site).expectation for edge in self._window_edges(term, site)]
        return estimated(value, error_of(value) + height * sum(error_of(self.take(edge)) for edge in edges))

    def _window_edges(self, term: Term, site: Site) -> Iterator[Term]:
        """The comparison `variable > cut` for each edge of a window in the term."""
        nodes = list(terms.walk([term]))
        has_equality = any(
            node.op == "compare" and node.data in ("==", "!=") and node.args[0].smooth | node.args[1].smooth
            for node in nodes
        )
        for leaf in {node.data: node for node in nodes if node.op == "leaf" and node.smooth}.values():
            cuts = breakpoints([term], leaf.data, self.layout.grid, self.layout.high.max()).tolist()
            if has_equality or len(cuts) > 1:
                for cut in cuts:
                    yield Term("compare", (leaf, terms.constant(cut, site)), site, ">", "truth")
