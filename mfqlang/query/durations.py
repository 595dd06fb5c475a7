"""The law of a time, from its Laplace transform: first passages, busy periods and delays."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mfqlang.elaborate import terms
from mfqlang.elaborate.distributions import Distribution
from mfqlang.elaborate.grid import Grid
from mfqlang.elaborate.measures import Horizon, Measure
from mfqlang.elaborate.pieces import polynomial
from mfqlang.elaborate.scalars import Array
from mfqlang.elaborate.terms import Term
from mfqlang.query.layout import Layout, Measured, Weights
from mfqlang.query.population import Single, statistic
from mfqlang.query.solves import Solves
from mfqlang.query.transforms import at_horizon, gain
from mfqlang.solve.blocks import SolveError
from mfqlang.solve.weights import powers

_ZERO, _BETWEEN, _NEVER = range(3)


@dataclass(eq=False)
class Duration(Weights):
    """Its zones are 0, the finite times, and inf. Vectors are over columns, and cover the finite times with 0.

    `raw_moments(k)` gives the rows E[Xʲ] for j = 0..k. `frequency(t)` bounds how fast the law can oscillate.
    """

    transforms: Solves[Array]
    total: Array
    raw_moments: Callable[[int], Array]
    instant: Callable[[], Array]
    never: float = 0.0
    frequency: Callable[[float], float] = lambda time: 0.0
    has_exact_windows = False
    fitting_degree = 5
    _raw: Array = field(default_factory=lambda: np.zeros((0, 0)), init=False)

    @cached_property
    def _at_zero(self) -> Array:
        return self.instant()

    def at(self, horizon: Horizon, shaped: Callable[[Array, Array], Array]) -> Measured:
        """The inverse of `shaped(rates, transform of the times above 0)`."""

        def transform(rates: Array) -> Array:
            return shaped(rates[:, None], np.concatenate(list(self.transforms.each(rates))) - self._at_zero)

        return at_horizon(transform, horizon, self.frequency, self.transforms)

    def before(self, horizon: Horizon) -> Measured:
        return self.at(horizon, lambda _, values: values)

    def after(self, horizon: Horizon) -> Measured:
        value, error = self.at(horizon, lambda _, values: self.total - self._at_zero - values)
        # The transform of a tail is a difference, which keeps the rounding of the total.
        rounding = 5e-16 * gain(horizon) * self.total
        is_noticeable = isinstance(horizon, float) | (rounding > 1e-9 * np.abs(value))
        return Measured(value, error + rounding * is_noticeable)

    def _up_to(self, time: float, degree: int, origin: float) -> Measured:
        """E[(X - origin)ᵏ; 0 < X <= time]."""
        if time == 0:
            return Measured(np.zeros((degree + 1, len(self.total))))
        if time == math.inf:
            if degree and len(self._raw) <= degree:
                self._raw = self.raw_moments(degree)
            raw = np.vstack([self.total - self._at_zero, *self._raw[1 : degree + 1]])
            is_infinite = np.isinf(raw)
            return Measured(
                np.where(is_infinite, np.inf, powers(degree).shift(-origin) @ np.where(is_infinite, 0, raw))
            )
        # E[(X - time)ᵏ; X <= time] is, up to its sign, a k-fold integral of the distribution function.
        parts = [self.at(time, _integrated(order)) for order in range(degree + 1)]
        shift = powers(degree).shift(time - origin)
        return Measured(
            shift @ [part.value for part in parts], np.abs(shift) @ [part.error for part in parts]
        )

    def moments(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Measured:
        if zone != _BETWEEN:
            return Measured(
                (self._at_zero if zone == _ZERO else np.eye(1, len(self.total))[0] * self.never)[None, :]
            )
        if low == high:
            # A path with no randomness in it leaves a point mass, which shows only as a jump.
            return Measured(np.zeros((1, len(self.total))), self.before(float(low)).error)
        if degree == 0 and low > 0 and high == math.inf:
            value, error = self.after(float(low))
            return Measured(value[None, :], error)
        upper, lower = (self._up_to(float(end), degree, high if from_top else low) for end in (high, low))
        signs = (-1.0 if from_top else 1.0) ** np.arange(degree + 1)[:, None]
        return Measured(signs * (upper.value - lower.value), upper.error + lower.error)

    def density(self, zone: int, point: float, side: int) -> Measured:
        if point == 0:
            raise SolveError("the density of a time is known only above 0")
        return self.at(float(point), lambda rates, values: rates * values)


def _integrated(order: int) -> Callable[[Array, Array], Array]:
    return lambda rates, values: values * math.factorial(order) / (-rates) ** order


def duration_layout(variable: str, columns: Grid) -> Layout:
    return Layout(variable, np.array([0, 0, np.inf]), np.array([0, np.inf, np.inf]), columns, keeps_cuts=True)


class _Race(Weights):
    """A time against an independent one, coded as 0 (at once), 1/2 (sooner), 2 (later) and inf."""

    def __init__(self, duration: Duration, rival: Horizon) -> None:
        self._duration, self._rival = duration, rival

    def moments(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Measured:
        if low in (0, math.inf):
            return self._duration.moments(_ZERO if low == 0 else _NEVER, low, high, 0, False)
        value, error = (self._duration.before if low < 1 else self._duration.after)(self._rival)
        return Measured(value[None, :], error)

    def density(self, zone: int, point: float, side: int) -> Measured:
        raise AssertionError("a race's layout has no interval")


def races_in(measure: Measure) -> list[Term]:
    return [node for node in terms.walk(measure.terms) if node.op == "race"]


def _as_a_race(measure: Measure, variable: str) -> Measure:
    """E exp(-δX) is the chance that X beats an exponential time of rate δ, which takes one solve."""
    subject = measure.subject
    if measure.kind != "mean" or subject is None or subject.op != "exp" or subject.reads != {variable}:
        return measure
    exponent, site = subject.args[0], subject.site
    if any(node.op == "compare" for node in terms.walk([exponent])) or not _asks_only_if_finite(
        measure, variable
    ):
        return measure
    shape = polynomial(exponent, variable, Grid({variable: np.ones((1, 1))}))
    constant, slope, *higher = (float(c.item()) for c in (*shape.coefficients, np.zeros(1)))
    if shape.is_curved.any() or constant or any(higher) or not -math.inf < slope < 0 or races_in(measure):
        return measure
    rival = terms.constant(Distribution(np.ones(1), np.array([[slope]])), site)
    race = Term("race", (terms.first_use(exponent, variable), rival), site, "<", "truth")
    return replace(measure, kind="prob", subject=race)


def _asks_only_if_finite(measure: Measure, variable: str) -> bool:
    bounds = [node for node in terms.walk(measure.terms) if node.op == "compare" and variable in node.reads]
    return all(any(arg.op == "constant" and arg.data == math.inf for arg in node.args) for node in bounds)


def duration_statistic(duration: Duration, variable: str, columns: Grid, measure: Measure) -> float:
    measure = _as_a_race(measure, variable)
    races, used = races_in(measure), measure.terms
    if not races:
        return statistic(Single(duration_layout(variable, columns), duration), measure)
    rivals = [arg.data for race in races for arg in race.args if arg.op == "constant"]
    is_alone = len(rivals) == 1 and not any(variable in term.smooth for term in used)
    if not is_alone or not _asks_only_if_finite(measure, variable):
        raise races[0].site.error(
            "a time that is compared with a distribution can otherwise be compared only with `inf`"
        )
    args = tuple(terms.constant(1.0, arg.site) if arg.op == "constant" else arg for arg in races[0].args)
    coded = {races[0]: Term("compare", args, races[0].site, races[0].data, "truth")}
    points = np.array([0, 0.5, 2, np.inf])
    population = Single(Layout(variable, points, points, columns), _Race(duration, rivals[0]))
    return statistic(population, measure.with_replaced(coded))
