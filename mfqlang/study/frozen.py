"""A frozen distribution of scipy.stats as a law of the language."""

from __future__ import annotations

import math
import sys
from dataclasses import replace
from typing import Any

import numpy as np

from mfqlang import limits
from mfqlang.ir import families
from mfqlang.ir.formulas import FORMULAS
from mfqlang.ir.laws import Empirical, Law, Named
from mfqlang.ir.scalars import show
from mfqlang.ir.site import Site

# A power tail is known by the slope of its log density between these sizes, in units of its scale.
_FAR_SIZES = 10.0 ** np.array([2, 4, 8, 16, 32, 64])
# Two such slopes that agree within this share belong to a power tail. A lognormal law's differ by half.
_SAME_SLOPE = 0.05
# A density with a logarithm below this has lost digits to underflow.
_LEAST_LOG = -700.0
# A tail index is rounded to this many places, so that one of 2 has no second moment.
_INDEX_PLACES = 6


def is_scipy_law(value: Any) -> bool:
    """Whoever has such a value has imported scipy.stats, so this need not."""
    stats = sys.modules.get("scipy.stats")
    if stats is None:
        return False
    return isinstance(getattr(value, "dist", value), stats.rv_continuous | stats.rv_discrete)


def law_of(value: Any, name: str, site: Site) -> Law:
    """`name` says in messages which value it is."""
    import scipy.stats

    family = getattr(value, "dist", value)
    if family is value:
        if family.numargs or getattr(scipy.stats, str(family.name), None) is family:
            raise site.error(
                f"{name} is a family of scipy.stats, not one law",
                "call it with its parameters, as in `scipy.stats.lognorm(0.5, scale = 2)`",
            )
        value = family()
    low = value.support()[0]
    if np.ndim(low) or np.isnan(low):
        raise site.error(f"{name} must be one law, with parameters that scipy.stats accepts")
    if low < 0:
        raise site.error(
            f"{name} is a law with negative values, so it can't be a time or a size",
            "cut it off at 0, as `scipy.stats.truncnorm` does",
        )
    if isinstance(family, scipy.stats.rv_discrete):
        return _discrete(value, name, site)
    if type(getattr(scipy.stats, str(family.name), None)) is not type(family):
        raise site.error(
            f"{name} is not one of the laws that scipy.stats names",
            "pass a sample of it as a list, and write `Empirical(list)` in the model",
        )
    return _continuous(value, site)


def _parameters(frozen: Any) -> tuple[tuple[float, ...], float, float]:
    """The shapes, location and scale, however they were passed."""
    shapes = (frozen.dist.shapes or "").replace(",", " ").split()
    given = dict(zip([*shapes, "loc", "scale"], frozen.args, strict=False)) | frozen.kwds
    return (
        tuple(float(given[key]) for key in shapes),
        float(given.get("loc", 0)),
        float(given.get("scale", 1)),
    )


def _discrete(frozen: Any, name: str, site: Site) -> Law:
    low, high = map(float, frozen.support())
    if hasattr(frozen.dist, "xk"):
        values, chances = frozen.dist.xk + _parameters(frozen)[1], frozen.dist.pk
    elif high - low < limits.LIST_LENGTH:
        values = low + np.arange(round(high - low) + 1.0)
        chances = frozen.dist.pmf(np.rint(values - _parameters(frozen)[1]), *_parameters(frozen)[0])
    else:
        raise site.error(
            f"{name} is a discrete law with too many values: they run from {show(low)} to {show(high)}",
            "cut it off, and pass `scipy.stats.rv_discrete(values = (sizes, chances))`",
        )
    return Empirical(values[chances > 0], chances[chances > 0] / chances.sum())


def _continuous(frozen: Any, site: Site) -> Law:
    """One that the language has too comes out the same, so a phase-type law is solved exactly."""
    family, (shapes, location, scale) = frozen.dist.name, _parameters(frozen)
    if family in ("expon", "gamma", "erlang"):
        plain = families.gamma(site, shapes[0] if shapes else 1.0, rate=1 / scale)
    elif family == "weibull_min":
        plain = families.weibull(site, shapes[0], scale)
    elif family == "pareto":
        plain, location = families.pareto(site, shapes[0], scale), location + scale
    elif family == "uniform":
        return families.uniform(site, location, location + scale)
    elif family in FORMULAS:
        plain = Named(family, shapes, 0.0, scale)
    else:
        law = Named(family, shapes, location, scale)
        return replace(law, power=_tail_index(frozen.dist(*shapes)))
    return families.added(site, plain, location)


def _tail_index(plain: Any) -> float:
    """Where a moment is infinite, scipy.stats may give a finite number, so the tail itself is asked."""
    with np.errstate(all="ignore"):
        logs = plain.logpdf(_FAR_SIZES)
    kept = logs > _LEAST_LOG
    slopes = -np.diff(logs[kept]) / np.diff(np.log(_FAR_SIZES[kept]))
    if len(slopes) < 2 or abs(slopes[-1] - slopes[-2]) > _SAME_SLOPE * slopes[-1]:
        return math.inf
    return round(float(slopes[-1]) - 1, _INDEX_PLACES)
