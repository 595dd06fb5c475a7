"""`prob`, `mean`, `variance`, `quantile` and `density`, from the expectations of any population."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from mfqlang.ir import terms
from mfqlang.ir.measure import Measure
from mfqlang.ir.scalars import bound_of, error_of, estimated, on_numbers, rounding_of
from mfqlang.ir.site import Site
from mfqlang.ir.terms import Term
from mfqlang.query.statistics.integrand import Integrand
from mfqlang.query.statistics.layout import Law, Layout, Measured
from mfqlang.query.statistics.quantile import quantile

# Below this, a part of a probability may have underflowed, so nothing can be divided by it.
SMALLEST_RELIABLE = 1e-285
# A mean is taken to be this accurate, and a variance is wanted to the same share.
_ACCURACY = 1e-13
# Rounding alone never takes a value this far out of its range. A solve that misses by 1e-7 is refused.
_OUT_OF_RANGE = 1e-8


class Population(ABC):
    """What a measure averages over: moments in time, events, periods, or units of fluid."""

    layout: Layout
    is_normalised = True
    has_exact_windows = True
    why_empty = "it never happens"
    # Roughly where the quantile that is asked for lies, if that is known.
    guess = 0.0

    @abstractmethod
    def take(self, functional: Callable[[Law], Measured]) -> float:
        """The value of a linear functional of the law."""

    def expect(self, term: Term, site: Site, centre: float = -math.inf) -> float:
        """E[term]. Powers of the variable are taken about `centre`, as in `Integrand`."""
        integrand, roundings = Integrand(term, self.layout, site, centre), [0.0]

        def functional(law: Law) -> Measured:
            total = integrand.total(law)
            roundings.append(total.rounding)
            return Measured(total.value, total.error)

        value = self.take(functional)
        return estimated(value, error_of(value), rounding_of(value) + max(roundings))


class Single(Population):
    """A population with one real law."""

    def __init__(self, layout: Layout, law: Law) -> None:
        self.layout, self._law = layout, law
        self.has_exact_windows = law.has_exact_windows

    def take(self, functional: Callable[[Law], Measured]) -> float:
        found = functional(self._law)
        return estimated(float(found.value.real), float(found.error))


class Conditioned:
    """A population, given a measure's condition."""

    def __init__(self, population: Population, measure: Measure) -> None:
        self._population, self._given, self._site = population, measure.given, measure.site
        self._total = 1.0
        if measure.given or not population.is_normalised:
            self._total = population.expect(self._restricted(self._constant(1.0)), self._site)
            if not self._total > error_of(self._total) + SMALLEST_RELIABLE:
                raise self._site.error(
                    "the condition after `given` has probability zero, or too small to compute"
                    if measure.given
                    else f"there is nothing to measure: {population.why_empty}"
                )

    def _constant(self, value: float) -> Term:
        return terms.constant(float(value), self._site)

    def _restricted(self, term: Term) -> Term:
        return terms.where(self._given, term, self._constant(0), self._site) if self._given else term

    def _share(self, value: float) -> float:
        return on_numbers("/", (value, self._total), self._site)

    def mean(self, term: Term, centre: float = -math.inf) -> float:
        found = self._share(self._population.expect(self._restricted(term), self._site, centre))
        if found < 0 and _is_never_negative(term):
            return clipped(found, 0.0, math.inf, self._site)
        return found

    def prob(self, condition: Term) -> float:
        return clipped(self.mean(condition), 0.0, 1.0, self._site)

    def variance(self, term: Term) -> float:
        """E[(X - E X)²], since E[X²] - (E X)² would cancel."""
        mean = self.mean(term)
        if math.isinf(mean):
            return math.inf
        is_variable = term.op == "leaf" and term.data == self._population.layout.variable
        centre = mean if is_variable and self._population.has_exact_windows else -math.inf
        square = self._square_about(term, mean, centre)
        missed = bound_of(mean) + _ACCURACY * abs(mean)
        if missed**2 > _ACCURACY * square > 0 and self._population.has_exact_windows:
            # The mean's own miss would show, so it is taken again from a nearby whole number.
            term = Term("-", (term, self._constant(round(mean))), self._site)
            mean = self.mean(term, centre)
            square = self._square_about(term, mean, centre)
        rounding = rounding_of(square) + rounding_of(mean) ** 2
        error = error_of(square) + error_of(mean) ** 2
        return clipped(estimated(square, error, rounding), 0.0, math.inf, self._site)

    def _square_about(self, term: Term, mean: float, centre: float) -> float:
        deviation = Term("-", (term, self._constant(mean)), self._site)
        return self.mean(Term("*", (deviation, deviation), self._site), centre)

    def _beside(self, term: Term, relation: str, value: float) -> Term:
        return Term("compare", (term, self._constant(value)), self._site, relation, "truth")

    def quantile(self, term: Term, p: float) -> float:
        layout = self._population.layout
        shape = Integrand(term, layout, self._site)
        is_flat = ~(shape.coefficients[1:] != 0).any(axis=0) & ~shape.is_curved[:, None]
        atoms = np.unique(shape.coefficients[0][is_flat])
        found = quantile(
            lambda relation, x: self.prob(self._beside(term, relation, x)),
            p,
            atoms[np.isfinite(atoms)].tolist(),
            is_stepped=layout.is_whole,
            guess=self._population.guess,
        )
        if term.op == "leaf" or layout.is_whole or found in atoms or not math.isfinite(found):
            return found
        # `1e6 - level` moves in steps of 1e-10, however small it is.
        step = Integrand(term, layout, self._site, also=[self._beside(term, ">", found)]).step_at(found)
        return estimated(found, error_of(found), rounding_of(found) + step)

    def density(self, term: Term, value: float) -> float:
        layout = self._population.layout
        require_density(term, layout, self._site)
        also = [self._beside(term, ">", value), *([self._given] if self._given else [])]
        integrand = Integrand(term, layout, self._site, also=also)
        holds = integrand.pieces.grid(self._given) if self._given else np.ones((1, 1))
        found = self._population.take(lambda law: integrand.density(law, value, holds))
        return clipped(self._share(found), 0.0, math.inf, self._site)


def require_density(term: Term, layout: Layout, site: Site) -> None:
    if layout.is_whole or layout.variable not in term.smooth:
        raise site.error("this quantity takes separate values, so it has no density", "use `prob(X == x)`")


def _is_never_negative(term: Term) -> bool:
    """By its form alone: it is built from even powers, squares and numbers that are not negative."""
    known: set[Term] = set()
    for node in terms.walk([term]):
        args = node.args
        if node.op == "constant":
            holds = node.kind == "number" and node.data >= 0
        elif node.op == "^":
            holds = args[0] in known or (args[1].op == "constant" and args[1].data % 2 == 0)
        elif node.op in ("+", "*", "/", "where"):
            holds = known.issuperset(args[-2:]) or (node.op == "*" and args[0] is args[1])
        else:
            holds = node.op == "leaf" and bool(node.smooth)
        if holds:
            known.add(node)
    return term in known


def clipped(value: float, low: float, high: float, site: Site) -> float:
    """Rounding may push a value just out of its range; anything more is a failed solve."""
    if not low - _OUT_OF_RANGE - bound_of(value) <= value <= high + _OUT_OF_RANGE + bound_of(value):
        raise site.error(f"the solver lost its accuracy here: it found {value:.3g}, which is impossible")
    within = min(max(value, low), high)
    return estimated(within, min(error_of(value), max(within - low, high - within)), rounding_of(value))


def statistic(population: Population, measure: Measure) -> float:
    conditioned, subject = Conditioned(population, measure), measure.subject
    assert subject is not None
    if measure.kind == "quantile":
        return conditioned.quantile(subject, measure.argument)
    if measure.kind == "density":
        return conditioned.density(subject, measure.argument)
    found: float = getattr(conditioned, measure.kind)(subject)
    return found
