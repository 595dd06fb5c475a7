"""The refusals that follow from a measure's form, so that `check` can make them without a law."""

from __future__ import annotations

from mfqlang.ir import terms
from mfqlang.ir.measure import Measure
from mfqlang.ir.terms import Term
from mfqlang.query.statistics.integrand import Integrand
from mfqlang.query.statistics.layout import Layout
from mfqlang.query.statistics.population import require_density


def check_form(measure: Measure, layout: Layout) -> None:
    """Prepares the terms that `statistic` will integrate."""
    subject, site = measure.subject, measure.site
    used = [measure.given] if measure.given else []
    if subject and measure.kind == "density":
        require_density(subject, layout, site)
        Integrand(subject, layout, site, also=used).require_polynomial()
    elif subject and measure.kind == "quantile":
        used.append(Term("compare", (subject, terms.constant(1.0, site)), site, ">", "truth"))
    elif subject:
        used.append(subject)
    for term in used:
        if layout.variable in term.curved:
            if measure.given:
                term = terms.where(measure.given, term, terms.constant(0.0, site), site)
            Integrand(term, layout, site).require_known_steps()
