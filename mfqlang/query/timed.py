"""The state at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from mfqlang.elaborate import terms
from mfqlang.elaborate.measures import Horizon
from mfqlang.elaborate.pieces import breakpoints
from mfqlang.elaborate.scalars import Array, error_of, estimated
from mfqlang.elaborate.site import Site
from mfqlang.elaborate.terms import Term
from mfqlang.query.analysis import Analysis
from mfqlang.query.integrand import Integrand
from mfqlang.query.layout import Layout, Measured, Weights
from mfqlang.query.population import Population
from mfqlang.query.transforms import at_horizon, gain

# A law that misses its total by more than this has lost digits, and its values are taken to miss as much.
_ROUNDING = 2e-13


class Timed(Population):
    def __init__(self, analysis: Analysis, layout: Layout, horizon: Horizon) -> None:
        self._analysis, self.layout, self._horizon = analysis, layout, horizon

    def take(self, functional: Callable[[Weights], Measured]) -> float:
        analysis, inherited = self._analysis, [0.0]

        def transform(rates: Array) -> Array:
            values = []
            for count, law in zip(
                analysis.at_rates.batch_lengths(rates), analysis.at_rates.each(rates), strict=True
            ):
                weights = analysis.weights(law, self.layout)
                value, error = functional(weights)
                drifted = (
                    4 * weights.missing_mass * np.abs(value).max() if weights.missing_mass > _ROUNDING else 0
                )
                # The lone rate of a fixed time only sets the scale, and is no term of its sum.
                if len(rates) > 1 or not isinstance(self._horizon, float):
                    inherited.append(float(error + drifted))
                values.append(np.broadcast_to(value, count))
            return np.concatenate(values)

        value, error = at_horizon(transform, self._horizon, analysis.frequency, analysis.at_rates)
        return estimated(
            float(value), float(error) + (max(inherited) and max(inherited) * gain(self._horizon))
        )

    def expect(self, term: Term, site: Site, centre: float = -math.inf) -> float:
        integrand = Integrand(term, self.layout, site, centre)
        value = self.take(integrand.expectation)
        if self.layout.is_whole or not isinstance(self._horizon, float):
            return value
        # A point mass can cross a narrow window too fast to show, but it shows at each edge.
        height = np.nanmax(np.abs(integrand.coefficients[0]), initial=1)
        edges = [Integrand(edge, self.layout, site).expectation for edge in self._window_edges(term, site)]
        return estimated(value, error_of(value) + height * sum(error_of(self.take(edge)) for edge in edges))

    def _window_edges(self, term: Term, site: Site) -> Iterator[Term]:
        nodes = list(terms.walk([term]))
        has_equality = any(
            node.op == "compare" and node.data in ("==", "!=") and node.args[0].smooth | node.args[1].smooth
            for node in nodes
        )
        for leaf in {node.data: node for node in nodes if node.op == "leaf" and node.smooth}.values():
            cuts = breakpoints([term], leaf.data, self.layout.grid, self.layout.high.max()).tolist()
            for cut in cuts if has_equality or len(cuts) > 1 else ():
                yield Term("compare", (leaf, terms.constant(cut, site)), site, ">", "truth")
