"""A phase-type stand-in for any law, which comes closer to it as the fineness k grows, and has its mean."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from mfqlang.ir.distributions import Distribution
from mfqlang.ir.laws import AnyLaw, Capped, Empirical, Mixture, Named, Scaled, Sum, moment_of
from mfqlang.query.refine import smooth_laws, stages
from mfqlang.query.refine.refinement import admit_phases

_ALL_POWERS = tuple(map(float, range(1, 9)))
_KEPT_STAND_INS = 64


def phase_type(law: AnyLaw, k: int, reach: float, stages_each: int = 1) -> Distribution:
    """A heavy tail is followed well past the size `reach`. A constant becomes `stages_each * k` stages.

    The constant 0 becomes a time that shrinks as 1/k. `TooFine` is raised if there would be too many phases.
    """
    if isinstance(law, Distribution):
        return law
    reach = reach if 0 < reach < math.inf else 1.0
    if moment_of(law, 1) == 0:
        return stages.erlang(1, reach / (1000 * k))
    if isinstance(law, float | int):
        return stages.erlang(stages_each * k, law)
    if isinstance(law, Scaled):
        inner = phase_type(law.law, k, reach / law.factor, stages_each)
        return Distribution(inner.alpha, inner.A / law.factor)
    if isinstance(law, Sum):
        parts = [phase_type(part, k, reach, stages_each) for part in _summands(law)]
        return parts[0] if len(parts) == 1 else _in_series(*parts)
    if isinstance(law, Mixture):
        return _mixed(law, k, reach, stages_each)
    if isinstance(law, Empirical) and len(law.values) == 1:
        return stages.erlang(stages_each * k, float(law.values[0]))
    if isinstance(law, Named) and law.location > 0 and law.name in smooth_laws.SHIFTABLE:
        rest = Named(law.name, law.shapes, 0.0, law.scale)
        return phase_type(Sum(law.location, rest), k, reach, stages_each)
    assert isinstance(law, Named | Empirical | Capped)
    if isinstance(law, Named) and smooth_laws.is_smooth(law):
        return _smooth(law.name, law.shapes, law.scale, k, 10.0 ** math.ceil(math.log10(reach)))
    return stages.in_stages(law, stages_each * k, reach)


def law_powers(law: AnyLaw) -> tuple[float, ...]:
    """The powers of 1/k in the error of `phase_type`. There are none if it falls faster than any power."""
    if isinstance(law, Distribution):
        return ()
    if isinstance(law, Named):
        return () if smooth_laws.is_smooth(law) else _ALL_POWERS
    if moment_of(law, 1) > 0 and isinstance(law, Scaled):
        return law_powers(law.law)
    if moment_of(law, 1) > 0 and isinstance(law, Sum | Mixture):
        return max(map(law_powers, _summands(law) if isinstance(law, Sum) else law.laws), key=len)
    return _ALL_POWERS


@lru_cache(_KEPT_STAND_INS)
def _smooth(name: str, shapes: tuple[float, ...], scale: float, k: int, reach: float) -> Distribution:
    unit = smooth_laws.stand_in(name, shapes, k, reach / scale)
    return Distribution(unit.alpha, unit.A / scale)


def _summands(law: Sum) -> list[AnyLaw]:
    return [part for part in (law.first, law.second) if moment_of(part, 1) > 0]


def _side_by_side(parts: list[Distribution]) -> np.ndarray:
    from scipy.linalg import block_diag

    admit_phases(sum(len(part.alpha) for part in parts))
    return np.asarray(block_diag(*(part.A for part in parts)))


def _in_series(first: Distribution, second: Distribution) -> Distribution:
    matrix, size = _side_by_side([first, second]), len(first.alpha)
    matrix[:size, size:] = np.outer(first.exits, second.alpha)
    return Distribution(np.concatenate([first.alpha, np.zeros(len(second.alpha))]), matrix)


def _mixed(law: Mixture, k: int, reach: float, stages_each: int) -> Distribution:
    used = [(chance, part) for chance, part in zip(law.chances, law.laws, strict=True) if chance]
    least = min(mean for _, part in used if (mean := moment_of(part, 1)) > 0)
    parts = [phase_type(part, k, reach if moment_of(part, 1) else least, stages_each) for _, part in used]
    alpha = np.concatenate([chance * part.alpha for (chance, _), part in zip(used, parts, strict=True)])
    return stages.with_mean(Distribution(alpha, _side_by_side(parts)), law.mean)
