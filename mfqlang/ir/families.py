"""Makes general laws from their arguments, and laws from laws. What is phase-type comes out as a `Distribution`."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from mfqlang import limits
from mfqlang.ir.distributions import Distribution, erlang, exponential, positive, probabilities
from mfqlang.ir.laws import AnyLaw, Capped, Empirical, Law, Mixture, Named, Scaled, Sum, gathered, general
from mfqlang.ir.scalars import Array, show
from mfqlang.ir.site import Site

# The exponential of a number beyond this, either way, is no ordinary double.
_LARGEST_EXPONENT = 700.0
# With its scale between these, a law's low moments neither overflow nor underflow.
_LEAST_SCALE, _GREATEST_SCALE = 1e-60, 1e60


def constant(site: Site, value: float) -> Empirical:
    return Empirical(np.array([_size(value, "a time or a size", site)]), np.ones(1))


def as_law(site: Site, law: AnyLaw) -> Law:
    return constant(site, law) if isinstance(law, float) else law


def lognormal(
    site: Site,
    mean: float | None = None,
    scv: float | None = None,
    mu: float | None = None,
    sigma: float | None = None,
) -> Law:
    if mean is not None and scv is not None and mu is None and sigma is None:
        positive(mean, "the mean", site)
        sigma, median = math.sqrt(math.log1p(_size(scv, "the scv", site))), mean / math.sqrt(1 + scv)
    elif mu is not None and sigma is not None and mean is None and scv is None:
        if not abs(mu) + 2 * _size(sigma, "sigma", site) * sigma < _LARGEST_EXPONENT:
            raise site.fault(
                f"with mu = {show(mu)} and sigma = {show(sigma)}, the moments are past what a number can hold",
                "mu and sigma belong to the logarithm; for the law itself, write `LogNormal(mean, scv)`",
            )
        median = math.exp(mu)
    else:
        raise site.error(
            "`LogNormal` takes either `mean` and `scv`, or `mu` and `sigma`",
            "write `LogNormal(mean = ..., scv = ...)` or `LogNormal(mu = ..., sigma = ...)`",
        )
    return Named("lognorm", (sigma,), 0.0, _scale(median, site)) if sigma else constant(site, median)


def gamma(site: Site, shape: float, rate: float | None = None, mean: float | None = None) -> Law:
    positive(shape, "the shape", site)
    _one_of("rate", rate, mean, site)
    if shape % 1 == 0 and shape <= limits.DISTRIBUTION_ORDER:
        return erlang(site, shape, rate, mean)
    scale = 1 / positive(rate, "the rate", site) if mean is None else positive(mean, "the mean", site) / shape
    return Named("gamma", (shape,), 0.0, _scale(scale, site))


def weibull(site: Site, shape: float, scale: float | None = None, mean: float | None = None) -> Law:
    if math.lgamma(1 + 2 / positive(shape, "the shape", site)) > _LARGEST_EXPONENT:
        raise site.fault(f"with a shape of {show(shape)}, the moments are past what a number can hold")
    _one_of("scale", scale, mean, site)
    if mean is not None:
        scale = positive(mean, "the mean", site) / math.gamma(1 + 1 / shape)
    scale = positive(scale, "the scale", site)
    return (
        exponential(site, mean=scale)
        if shape == 1
        else Named("weibull_min", (shape,), 0.0, _scale(scale, site))
    )


def pareto(site: Site, shape: float, scale: float | None = None, mean: float | None = None) -> Law:
    positive(shape, "the shape", site)
    _one_of("scale", scale, mean, site)
    if mean is not None:
        if shape <= 1:
            raise site.fault(
                f"a Pareto law with a shape of {show(shape)} has an infinite mean",
                "give it a shape above 1, or a `scale` in place of the mean",
            )
        scale = positive(mean, "the mean", site) * (shape - 1)
    return Named("lomax", (shape,), 0.0, _scale(positive(scale, "the scale", site), site))


def uniform(site: Site, low: float, high: float) -> Law:
    if _size(low, "`low`", site) > _size(high, "`high`", site):
        raise site.fault(f"`low`, {show(low)}, is above `high`, {show(high)}", "write `Uniform(low, high)`")
    return Named("uniform", (), low, _scale(high - low, site)) if low < high else constant(site, low)


def empirical(site: Site, values: Array) -> Law:
    if values.ndim != 1:
        raise site.error("`Empirical` takes a list of numbers, not a matrix")
    if not len(values):
        raise site.fault("`Empirical` needs at least one value")
    for extreme in (values.min(), values.max()):
        _size(extreme, "each value", site)
    return _gathered(values, np.ones(len(values)))


def mixture(site: Site, probs: Array, laws: Sequence[AnyLaw]) -> Law:
    if probs.shape != (len(laws),):
        raise site.error(f"there are {probs.size} probabilities for {len(laws)} laws")
    everyone = [as_law(site, law) for law in laws]
    chances = probabilities(probs, site)
    parts = [law for law, chance in zip(everyone, chances, strict=True) if chance]
    chances = chances[chances > 0]
    if len(parts) == 1:
        return parts[0]
    if phased := _phase_type(parts):
        alpha = np.concatenate([chance * law.alpha for chance, law in zip(chances, phased, strict=True)])
        return Distribution(alpha, _side_by_side(phased))
    points = [law for law in parts if isinstance(law, Empirical)]
    if len(points) == len(parts):
        weights = [chance * law.chances for chance, law in zip(chances, points, strict=True)]
        return _gathered(np.concatenate([law.values for law in points]), np.concatenate(weights))
    return _within_limits(Mixture(tuple(chances.tolist()), tuple(map(_as_part, parts))), site)


def scaled(site: Site, factor: float, law: Law) -> Law:
    if not _size(factor, "the factor of a law", site):
        return constant(site, 0.0)
    if isinstance(law, Distribution):
        positive(float(np.abs(law.A).max()) / factor, "each rate", site)
        return Distribution(law.alpha, law.A / factor)
    if isinstance(law, Named):
        scale = _scale(factor * law.scale, site)
        return replace(law, location=factor * law.location, scale=scale)
    if isinstance(law, Empirical):
        _size(factor * float(law.values[-1]), "each value", site)
        return _gathered(factor * law.values, law.chances)
    _scale(factor * max(_scales(law)), site)
    return Scaled(factor, law)


def added(site: Site, first: AnyLaw, second: AnyLaw) -> Law:
    first, second = as_law(site, first), as_law(site, second)
    for law, other in ((first, second), (second, first)):
        shift = _as_part(other)
        if shift == 0:
            return law
        if isinstance(shift, float) and isinstance(law, Empirical):
            return _gathered(law.values + shift, law.chances)
    if phased := _phase_type([first, second]):
        matrix, size = _side_by_side(phased), len(phased[0].A)
        matrix[:size, size:] = np.outer(phased[0].exits, phased[1].alpha)
        return Distribution(np.pad(phased[0].alpha, (0, len(matrix) - size)), matrix)
    return _within_limits(Sum(_as_part(first), _as_part(second)), site)


def capped(site: Site, law: Law, cap: float) -> Law:
    if cap == math.inf:
        return law
    if not _size(cap, "the cap of a law", site):
        return constant(site, 0.0)
    if isinstance(law, Empirical):
        return _gathered(np.minimum(law.values, cap), law.chances)
    if isinstance(law, Capped):
        return Capped(law.law, min(law.cap, cap))
    least, greatest = general(law).support
    if not least < cap < greatest:
        return law if cap >= greatest else constant(site, cap)
    return Capped(law, cap)


def is_zero(law: AnyLaw) -> bool:
    return general(law).support[1] == 0


def _as_part(law: Law) -> AnyLaw:
    """Among the parts of a law, a constant is a plain number."""
    return float(law.values[0]) if isinstance(law, Empirical) and len(law.values) == 1 else law


def _gathered(values: Array, weights: Array) -> Empirical:
    distinct, totals = gathered(values, weights)
    return Empirical(distinct, totals / totals.sum())


def _phase_type(laws: Sequence[Law]) -> list[Distribution] | None:
    """The laws, if all are phase-type and their phases together are within the limit."""
    phased = [law for law in laws if isinstance(law, Distribution)]
    fits = sum(len(law.A) for law in phased) <= limits.DISTRIBUTION_ORDER
    return phased if fits and len(phased) == len(laws) else None


def _side_by_side(laws: Sequence[Distribution]) -> Array:
    ends = np.cumsum([len(law.A) for law in laws])
    matrix = np.zeros((ends[-1], ends[-1]))
    for law, end in zip(laws, ends, strict=True):
        matrix[end - len(law.A) : end, end - len(law.A) : end] = law.A
    return matrix


def _one_of(name: str, value: float | None, mean: float | None, site: Site) -> None:
    if (value is None) == (mean is None):
        raise site.error(f"give either a {name} or a mean", f"write `{name} = ...` or `mean = ...`")


def _size(value: float, what: str, site: Site) -> float:
    if not 0 <= value < math.inf:
        raise site.fault(f"{what} must be finite and not negative, but it is {show(value)}")
    return _scale(value, site) if value > 1 else float(value)


def _scale(value: float, site: Site) -> float:
    if not _LEAST_SCALE <= value <= _GREATEST_SCALE:
        raise site.fault(
            f"a law on the scale of {value:.3g} is past the limits of {_LEAST_SCALE:g} and {_GREATEST_SCALE:g}",
            "measure it in other units",
        )
    return float(value)


def _scales(law: AnyLaw) -> Iterator[float]:
    """A typical size of each simple law in it."""
    if isinstance(law, Sum | Mixture):
        for part in (law.first, law.second) if isinstance(law, Sum) else law.laws:
            yield from _scales(part)
    elif isinstance(law, Scaled | Capped):
        yield from (size * (law.factor if isinstance(law, Scaled) else 1) for size in _scales(law.law))
    else:
        yield law.scale if isinstance(law, Named) else law.mean if isinstance(law, Law) else law


def _within_limits(law: Law, site: Site) -> Law:
    scales = list(islice(_scales(law), limits.LAW_PARTS + 1))
    if len(scales) > limits.LAW_PARTS:
        raise site.error(f"this law is made of more laws than the limit of {limits.LAW_PARTS:,}")
    _scale(max(scales), site)
    return law
