"""The levels at which a model or a measure is not smooth. Extrapolation needs a border at each of them."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mfqlang.compile.clocks import period_of
from mfqlang.compile.environment import Environment
from mfqlang.compile.levels import level_terms
from mfqlang.ir import terms
from mfqlang.ir.grid import Grid
from mfqlang.ir.measure import Measure
from mfqlang.ir.model import LevelEvent, Model
from mfqlang.ir.pieces import breakpoints
from mfqlang.ir.roots import simplest
from mfqlang.ir.scalars import Array
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.query.refine.paths import goals_of, without_before

# Levels this close, relatively, are one landmark.
SAME = 1e-10
# A term that is no polynomial is sampled at this many levels, and may change its piece this often.
_SAMPLES, _MOST_CHANGES = 2000, 400
_HALVINGS, _ROOT_ROUNDING = 60, 4e-15
# A clock is read at this many times of its period.
_TIMES = 12
# A peak is narrow if its standard deviation is below this share of its level. It gets borders at these multiples.
_NARROW, _DEVIATIONS = 0.03, (1, 2, 3, 5, 8)
# A term vanishes at a level if it is this much smaller at the nearer of two distances from it.
_NEAR, _FAR, _SHRINKAGE = 1e-9, 1e-5, 0.5
# Beside a landmark, the j-th border lies at a distance that grows as this power of j.
_CENTRE, _DRIFT_ZERO, _ROOT, _VARIANCE_ZERO = 2, 4, 6, 8


class Landmark(NamedTuple):
    """`grading` is 1 where slices need not shrink toward the level."""

    level: float
    grading: int

    @property
    def is_singular(self) -> bool:
        return self.grading >= _DRIFT_ZERO

    @property
    def is_rough(self) -> bool:
        """Whether something behaves like a fractional power here."""
        return self.grading >= _ROOT

    @property
    def ends_noise(self) -> bool:
        return self.grading == _VARIANCE_ZERO


def state_grid(model: Model) -> Grid:
    """A column for each state of the environment; with clocks, for each at several times."""
    environment = Environment(model)
    clocks = [part for part in model.parts if part.chain.is_clock]
    if not clocks:
        return environment.grid
    shares = ((np.arange(_TIMES) + 0.5) / _TIMES).repeat(environment.size)[None]
    grid = environment.grid.columns(np.tile(np.arange(environment.size), _TIMES))
    return grid.having({part.time_key: shares * period_of(part) for part in clocks})


def values_at(term: Term, grid: Grid, levels: Array) -> Array:
    """A row for each level."""
    values = grid.having({LEVEL: levels[:, None]})(term)
    return np.broadcast_to(values, (len(levels), values.shape[1]))


def drift_of(model: Model) -> Term:
    return Term("-", (model.inflow, model.outflow), model.site)


def distinct(levels: Iterable[float], known: Iterable[float] = ()) -> list[float]:
    """Those of the levels that differ from each other and from the known ones."""
    kept = list(known)
    count = len(kept)
    for level in levels:
        if not any(math.isclose(level, other, rel_tol=SAME) for other in kept):
            kept.append(level)
    return kept[count:]


def _changes(term: Term, grid: Grid, top: float, is_sign: bool) -> list[float]:
    """Where the term's sign or value changes in some state, by sampling and bisection."""

    def pieces(values: Array) -> Array:
        return np.sign(values) if is_sign else values

    levels = np.geomspace(1e-9, 1e12, _SAMPLES)
    if top < math.inf:
        levels = np.union1d(np.geomspace(1e-12 * top, top, _SAMPLES // 4), np.linspace(0, top, _SAMPLES))
    sampled, states = np.unique(
        np.nan_to_num(pieces(values_at(term, grid, levels)), nan=0.5), axis=1, return_index=True
    )
    is_valid = sampled != 0.5
    rows, columns = np.nonzero((sampled[1:] != sampled[:-1]) & is_valid[1:] & is_valid[:-1])
    if len(set(rows.tolist())) > _MOST_CHANGES:
        raise terms.first_use(term, LEVEL).site.error(
            f"this changes its form at more than {_MOST_CHANGES} levels",
            "give the queue a smaller `capacity`, or bound the dependence, as in `min(level, 50)`",
        )
    if not len(rows):
        return []
    low, high, first = levels[rows], levels[rows + 1], sampled[rows, columns]
    grid = grid.columns(states[columns])
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_before = pieces(grid.having({LEVEL: middle[None]})(term))[0] == first
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    rounding = _ROOT_ROUNDING if is_sign else SAME / 100
    return [simplest(level, rounding * level) for level in high.tolist() if level > SAME * levels[1]]


def _zeros(term: Term, grid: Grid, top: float) -> list[float]:
    if LEVEL not in term.smooth:
        return []
    sign = Term("compare", (term, terms.constant(0.0, term.site)), term.site, ">", "truth")
    found: list[float] = breakpoints([sign], LEVEL, grid, top).tolist()
    return found + (_changes(term, grid, top, True) if LEVEL in term.curved else [])


def _corners(used: list[Term], grid: Grid, top: float) -> list[float]:
    """Where a comparison or a rounding changes its result."""
    found: list[float] = breakpoints(used, LEVEL, grid, top).tolist()
    for node in terms.walk(used, lambda node: LEVEL in node.curved):
        if node.op == "compare":
            found += _changes(Term("-", node.args, node.site), grid, top, True)
        elif node.op in ("floor", "ceil", "round"):
            found += _changes(node, grid, top, False)
        elif node.op == "mod":
            found += _changes(Term("floor", (Term("/", node.args, node.site),), node.site), grid, top, False)
    return found


def _vanishing(term: Term, grid: Grid, level: float, reach: float, top: float) -> Array:
    """The states in which the term tends to 0 at this level, from either side."""
    found = np.zeros(1, bool)
    for way in (-1, 1):
        if 0 < level + way * _FAR * reach < top:
            near, far = np.abs(values_at(term, grid, level + way * reach * np.array([_NEAR, _FAR])))
            found = found | (near < _SHRINKAGE * far)
    return found


def model_landmarks(model: Model, grid: Grid) -> list[Landmark]:
    """The ends, the thresholds, the start, and the zeros of drifts, variances and what stands under a root."""
    top, used, drift = model.capacity, level_terms(model), drift_of(model)
    curves = terms.walk(used, lambda node: LEVEL in node.curved)
    bases = [
        node.args[node.op == "/"]
        for node in curves
        if node.op in ("sqrt", "log", "^", "/") and LEVEL in node.args[node.op == "/"].smooth
    ]
    found = [0.0, top, *(h.trigger.level for h in model.handlers if isinstance(h.trigger, LevelEvent))]
    found += [model.start_level] if isinstance(model.start_level, float) else []
    found += _corners(used, grid, top)
    # A zero that moves with a clock is no landmark.
    for term in (drift, model.variance, *bases):
        if term.smooth == {LEVEL}:
            found += _zeros(term, grid, top)
    levels = sorted(distinct(level for level in found if 0 <= level <= top and level < math.inf))

    def grading(level: float) -> int:
        reach = level or (levels[1] if len(levels) > 1 else 1.0)
        if _vanishing(model.variance, grid, level, reach, top).any():
            return _VARIANCE_ZERO
        if any(_vanishing(base, grid, level, reach, top).any() for base in bases):
            return _ROOT
        stops = _vanishing(drift, grid, level, reach, top)
        is_noisy = values_at(model.variance, grid, np.array([level]))[0] > 0
        return _DRIFT_ZERO if (stops & ~is_noisy).any() else _CENTRE if stops.any() else 1

    marks = [Landmark(level, grading(level)) for level in levels]
    centres = [mark.level for mark in marks if mark.grading == _CENTRE]
    around = [x for centre in centres for x in _around(centre, model, grid)] if len(centres) == 1 else []
    return sorted(marks + [Landmark(level, 1) for level in distinct(around, levels)])


def _around(centre: float, model: Model, grid: Grid) -> list[float]:
    """Levels across the narrow peak that weak noise makes about the zero of a drift."""
    beside = np.array([centre * (1 + _FAR)])
    variance, drift = (values_at(term, grid, beside) for term in (model.variance, drift_of(model)))
    with np.errstate(all="ignore"):
        width = float(np.nan_to_num(np.sqrt(variance * centre * _FAR / np.abs(2 * drift))).max())
    if not 0 < width < _NARROW * centre:
        return []
    levels = [centre + way * count * width for way in (-1, 1) for count in _DEVIATIONS]
    return [level for level in levels if level < model.capacity]


def goals(measure: Measure) -> list[float]:
    """The levels whose reaching the measure asks about."""
    found = [q.argument for q in measure.quantities if q.name == "time_to" and q.argument is not None]
    for node in terms.walk(goals_of(measure)):
        if node.op == "compare" and node.reads == {LEVEL}:
            found += [arg.data for arg in node.args if arg.op == "constant"]
    found += [measure.event.level] if isinstance(measure.event, LevelEvent) else []
    return found + ([0.0] if measure.family in ("busy", "idle") else [])


def measure_levels(model: Model, measure: Measure, grid: Grid) -> list[float]:
    """The levels that the measure singles out."""
    level = terms.leaf(LEVEL, measure.site, is_continuous=True)
    stand_ins = {"quantity busy.peak": level, "quantity busy.valley": level}
    if LEVEL not in model.outflow.reads and len(np.unique(grid(model.outflow))) == 1:
        stand_ins["quantity delay"] = Term("/", (level, model.outflow), measure.site)
    leaves = [node for node in terms.walk(measure.terms) if node.op == "leaf" and node.data in stand_ins]
    of_level = without_before(measure.with_replaced({node: stand_ins[node.data] for node in leaves}))
    used = of_level.all_terms
    if measure.kind == "density" and of_level.subject:
        sides = (of_level.subject, terms.constant(float(measure.argument), measure.site))
        used = [*used, Term("compare", sides, measure.site, ">", "truth")]
    known = {LEVEL, *grid.leaves}
    comparisons = [node for node in terms.walk(used) if node.op == "compare" and node.reads <= known]
    found = goals(measure) + _corners(comparisons, grid, model.capacity)
    return sorted(distinct(float(x) for x in found if 0 <= x <= model.capacity and x < math.inf))
