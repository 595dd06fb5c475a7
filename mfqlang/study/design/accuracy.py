"""How far the true optimum can be from the point that was found, if it is in the same valley.

Differences around the point give the gradient g of the objective f, the gradients A of the margins m that bind, and the
Hessian H of the Lagrangian f - λ m along the directions Z that keep those margins. An error δ in the margins moves the
point by A⁺δ, and the objective by λδ. An error ε in the Lagrangian leaves the point open by √(4ε / H) along Z. What the
search itself left undone is one Newton step, H⁻¹ Zᵀg.
"""

from __future__ import annotations

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mfqlang.ir.scalars import Array, bound_of
from mfqlang.study.design.problem import Problem, Trial
from mfqlang.study.design.smooth import Surface

_LEAST_STEP, _LONGEST_STEP = 1e-4, 0.03
# A constraint binds if its edge is within this part of a difference's step.
_BINDING = 0.01
# One axis ends at an edge to this part of its position.
_EDGE = 1e-10
# And at any other optimum to this part.
_BRACKET = 6e-8
# The search is unfinished if a Newton step would move this part of a range, and gain this part of the objective
# beyond its error.
_UNFINISHED, _LEAST_GAIN = 1e-5, 1e-8


class Accuracy(NamedTuple):
    """The error of the objective, and of each position. `is_finished` is false at a corner or a wall."""

    objective: float
    positions: Array
    is_finished: bool = True


def accuracy(problem: Problem, best: Trial) -> Accuracy:
    errors = np.zeros(len(problem.axes))
    if not problem.continuous or not math.isfinite(best.value):
        return Accuracy(bound_of(best.value), errors)
    with np.errstate(all="ignore"):
        objective, errors[problem.continuous], is_finished = _of_continuous(Surface(problem, best), best)
    return Accuracy(objective, np.minimum(errors, 1), is_finished)


def _of_continuous(surface: Surface, best: Trial) -> Accuracy:
    x, is_alone = surface.origin, len(surface.origin) == 1
    here, errors = surface.figures(x), np.zeros(len(x))
    free = np.flatnonzero((x > 0) & (x < 1))
    steps = np.minimum(np.clip(best.roughness ** (1 / 3), _LEAST_STEP, _LONGEST_STEP), np.minimum(x, 1 - x))
    moves, steps = np.diag(steps)[free], steps[free]
    if not len(free):
        return Accuracy(bound_of(best.value), errors)
    up, down = (np.array([surface.figures(x + sign * move) for move in moves]) for sign in (1, -1))
    # Beside a wall, such as instability, only one side has a value.
    ahead, behind = ((side - here) / steps[:, None] for side in (up, down))
    slopes = np.where(np.isfinite(ahead), np.where(np.isfinite(behind), (ahead - behind) / 2, ahead), -behind)
    slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
    blurs = np.array([check.blur for check in best.checks])
    binds = np.abs(here[1:]) <= blurs + _BINDING * steps @ np.abs(slopes[:, 1:])
    inverse, doubts = np.linalg.pinv(slopes[:, 1:][:, binds].T), (blurs + np.abs(here[1:]))[binds]
    prices = slopes[:, 0] @ inverse
    error = bound_of(best.value) + np.abs(prices) @ doubts
    errors[free] = np.abs(inverse) @ doubts
    _, sizes, directions = np.linalg.svd(inverse.T)
    along = directions[np.count_nonzero(sizes > _EDGE * sizes.max(initial=0)) :].T
    if not along.size:
        return Accuracy(error, errors)

    def lagrangian(figures: Array) -> Array:
        return np.asarray(figures[..., 0] - figures[..., 1:][..., binds] @ prices)

    centre, ups, downs = lagrangian(here), lagrangian(up), lagrangian(down)
    hessian = np.diag((ups + downs - 2 * centre) / steps**2)
    for i, j in combinations(range(len(free)), 2):
        corner = lagrangian(surface.figures(x + moves[i] + moves[j]))
        hessian[i, j] = hessian[j, i] = (corner - ups[i] - ups[j] + centre) / (steps[i] * steps[j])
    if not np.isfinite(hessian).all():
        errors[free] += _EDGE * x[free] if is_alone else steps
        return Accuracy(error + np.abs(slopes[:, 0]) @ errors[free], errors, is_alone)
    noise = error + np.finfo(float).eps * abs(centre)
    curvatures, turn = np.linalg.eigh(along.T @ hessian @ along)
    # Where the valley is flat, the whole range is open.
    compliance = along @ turn / np.maximum(curvatures, noise or 1) @ (along @ turn).T
    if is_alone:
        # Brent's method holds the optimum in a bracket, even at a corner.
        step = _BRACKET * x + np.finfo(float).eps
        errors += step + np.sqrt(4 * noise * compliance[0])
        return Accuracy(error + float(step[0] * max(abs(ahead[0, 0]), abs(behind[0, 0]))), errors)
    step = compliance @ slopes[:, 0]
    step /= max(np.abs(step).max(), 1)
    gain = abs(step @ slopes[:, 0])
    errors[free] += 2 * np.abs(step) + np.sqrt(4 * noise * np.diag(compliance))
    return Accuracy(
        error + gain, errors, np.abs(step).max() <= _UNFINISHED or gain <= error + _LEAST_GAIN * abs(centre)
    )
