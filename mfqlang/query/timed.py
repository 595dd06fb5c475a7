"""The state at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from mfqlang.elaborate import terms
from mfqlang.elaborate.measures import Horizon
from mfqlang.elaborate.scalars import Array, error_of, estimated
from mfqlang.elaborate.site import Site
from mfqlang.elaborate.terms import Term
from mfqlang.query.analysis import Analysis
from mfqlang.query.integrand import Integrand
from mfqlang.query.layout import Layout, Measured, Weights
from mfqlang.query.population import Population
from mfqlang.query.transforms import at_horizon


class Timed(Population):
    def __init__(self, analysis: Analysis, layout: Layout, horizon: Horizon) -> None:
        self._analysis, self.layout, self._horizon = analysis, layout, horizon

    def take(self, functional: Callable[[Weights], Measured]) -> float:
        analysis, horizon = self._analysis, self._horizon
        solves, inherited = analysis.at_rates(self.layout.variable), [0.0]
        known: dict[complex, Array] = {}

        def transform(rates: Sequence[complex]) -> Array:
            new = [rate for rate in rates if rate not in known]
            for rate, weights in zip(new, solves.each(new), strict=True):
                known[rate], error = functional(weights)
                inherited.append(float(error))
            return np.array([known[rate] for rate in rates])

        frequency = analysis.frequency(horizon) if isinstance(horizon, float) else 0.0
        found = at_horizon(transform, horizon, frequency, solves.most_terms)
        return estimated(float(found.value), float(found.error) + max(inherited))

    def expect(self, term: Term, site: Site, centre: float = -math.inf) -> float:
        integrand = Integrand(term, self.layout, site, centre)
        value = self.take(integrand.expectation)
        is_equality = any(
            node.op == "compare" and node.data in ("==", "!=") and node.args[0].smooth | node.args[1].smooth
            for node in terms.walk([term])
        )
        if (
            self.layout.is_whole
            or not isinstance(self._horizon, float)
            or not (is_equality or len(integrand.cuts) > 1)
        ):
            return value
        # A point mass can cross a narrow window too fast to show, but it shows at each edge.
        variable, height = (
            terms.leaf(self.layout.variable, site, is_continuous=True),
            np.nanmax(np.abs(integrand.coefficients[0]), initial=1),
        )
        edges = [
            Term("compare", (variable, terms.constant(cut, site)), site, ">", "truth")
            for cut in integrand.cuts.tolist()
        ]
        doubt = sum(error_of(self.take(Integrand(edge, self.layout, site).expectation)) for edge in edges)
        return estimated(value, error_of(value) + height * doubt)
