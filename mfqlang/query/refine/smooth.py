"""A fluid queue whose rates vary smoothly with the level, as the limit of ever thinner slices."""

from __future__ import annotations

import math
from bisect import bisect_left
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from mfqlang.compile.levels import VariesWithLevel
from mfqlang.compile.long_run import Unstable
from mfqlang.diagnostics import ModelError
from mfqlang.ir import terms
from mfqlang.ir.measure import Measure
from mfqlang.ir.model import LevelEvent, Model
from mfqlang.ir.scalars import bound_of, estimated, show
from mfqlang.ir.slicing import sliced_at
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.query.costs.estimate import moment_order
from mfqlang.query.method import SIMULATE, Question, Solver
from mfqlang.query.refine import landmarks
from mfqlang.query.refine.climb import PRECISION
from mfqlang.query.refine.mesh import borders
from mfqlang.query.refine.paths import without_before
from mfqlang.query.refine.refinement import Refinement, refinements_of, rung

# A pilot model has a border at each of these powers of two, times a guess of the level's scale.
_OCTAVES = np.arange(-10, 31)
# The level's scale is where its tail has fallen to this share.
_BULK = 0.2
# No border lies where a term has grown by more than this factor.
_MOST_GROWTH = 1e20
# The tail's power is read over these octaves. A moment settles if the power exceeds its order by the margin.
_TAIL_OCTAVES, _MARGIN = 4, 0.5
# A tail that falls more slowly than this power does not fall at all, and a drift above this one explodes.
_FLAT, _EXPLOSIVE = 0.1, 1.05
# The rungs that give two guesses of a quantile, and the most steps from there.
_GUESSING_RUNGS, _MOST_SECANTS = (12, 24), 6


def coarsest(question: Question) -> Question:
    """The question with all its refinements at a low rung, which is enough for a first look."""
    return rung(question, 2)


def needs_long_run(measure: Measure) -> bool:
    return measure.time is None and measure.family in ("state", "delay", "customer")


class _Survey:
    """What the rungs of one model share: its landmarks, and the scale and tail of its level."""

    def __init__(self, model: Model, solver: Solver) -> None:
        self._model, self._solver = model, solver
        self.grid = landmarks.state_grid(model)
        self.marks = landmarks.model_landmarks(model, self.grid)
        self._singular = [mark.level for mark in self.marks if mark.is_singular]
        self._tails: dict[float, float] = {}

    @cached_property
    def _guess(self) -> float:
        """A length in the model's own units: that of its landmarks, or else of its jumps."""
        lengths = [mark.level for mark in self.marks if mark.level < self._model.capacity]
        sizes = [handler.jump.size for handler in self._model.handlers if handler.jump]
        given = [node.data for node in terms.walk(sizes) if node.op == "constant"]
        lengths += [getattr(law, "mean", 0.0) for law in (*given, self._model.start_level)]
        usable = [length for length in lengths if isinstance(length, float) and length < math.inf]
        return max(usable) or (self._model.capacity if self._model.capacity < math.inf else 1.0)

    @cached_property
    def _octaves(self) -> list[float]:
        """They end before a term such as exp(level) leaves the range of doubles."""
        levels = self._guess * 2.0**_OCTAVES
        is_tame = levels < self._model.capacity
        for term in self._model.terms():
            if LEVEL in term.smooth and term.kind == "number":
                sizes = np.nan_to_num(np.abs(landmarks.values_at(term, self.grid, 2 * levels))).max(axis=1)
                is_tame &= sizes / _MOST_GROWTH <= (sizes[: -_OCTAVES[0]].max() or math.inf)
        found: list[float] = levels[np.logical_and.accumulate(is_tame)].tolist()
        return found

    @cached_property
    def _pilot(self) -> Model:
        fixed = [mark.level for mark in self.marks]
        halves = [(a + b) / 2 for a, b in pairwise(fixed)]
        levels = sorted([*fixed, *landmarks.distinct([*halves, *self._octaves], fixed)])
        return sliced_at(self._model, levels, self._singular)

    def _tail(self, level: float) -> float:
        if level not in self._tails:
            site = self._model.site
            sides = (terms.leaf(LEVEL, site, is_continuous=True), terms.constant(level, site))
            measure = Measure("prob", site, Term("compare", sides, site, ">", "truth"))
            model, measure, solver = coarsest(Question(self._pilot, measure, self._solver))
            # The pilot's far slices may be delicate in ways that no rung is.
            warn, solver.warn = solver.warn, lambda _: None
            try:
                self._tails[level] = solver(model, measure)
            finally:
                solver.warn = warn
        return self._tails[level]

    @cached_property
    def scale(self) -> float:
        """How high the level usually is."""
        try:
            bulk = _BULK * self._tail(0.0)
            place = bisect_left(self._octaves, True, key=lambda level: self._tail(level) <= bulk)
        except ModelError:  # there is no long run, which not every measure needs
            return self._guess
        if place == len(self._octaves):
            return self._model.capacity if self._model.capacity < math.inf else self._guess
        return self._octaves[place] if place else self._guess

    @cached_property
    def tail_power(self) -> float:
        """The a for which the long-run tail falls like level^-a. It refuses a model without a long run."""
        # The endless last slice bends the tail near it, so that is read further down, if there is room.
        apart = _TAIL_OCTAVES if len(self._octaves) > len(_OCTAVES) / 2 else 1
        near, far = self._tail(self._octaves[-2 * apart]), self._tail(self._octaves[-apart])
        return math.log2(near / far) / apart if far > 0 else math.inf

    @cached_property
    def can_explode(self) -> bool:
        drift = landmarks.drift_of(self._model)
        near, far = landmarks.values_at(drift, self.grid, np.array(self._octaves[-2:]))
        return bool(((near > 0) & (far > 2**_EXPLOSIVE * near)).any())

    def sliced(self, asked: tuple[float, ...], k: int) -> Model:
        top = self._model.capacity
        levels = borders(self.marks, asked, top, self.scale, k)
        if top == math.inf:
            farthest = max(*self._octaves[-1:], *asked, self.marks[-1].level)
            levels = [level for level in levels if level <= farthest]
        return sliced_at(self._model, levels, self._singular)


def _survey(question: Question) -> _Survey:
    model, _, solver = question
    return solver.kept(("survey of levels", model), lambda: _Survey(model, solver))


def _varies(question: Question) -> bool:
    """Only the compiler knows whether the states in which something varies can occur."""
    plain = question._replace(model=replace(question.model, slices=1))
    if question.model.colors or refinements_of(plain):
        return True
    try:
        _ = question.analysis
    except ModelError as problem:
        return isinstance(problem, VariesWithLevel)
    return False


def _growth(measure: Measure, survey: _Survey) -> float:
    """The power of the level whose mean the measure needs."""
    subject = without_before(measure).subject
    if subject is None or measure.kind not in ("mean", "variance", "integral"):
        return 0.0
    if not subject.reads <= {LEVEL, *survey.grid.leaves}:
        return moment_order(measure, "quantity delay")
    levels = survey.scale * 2.0 ** np.array([20, 21])
    near, far = np.abs(landmarks.values_at(subject, survey.grid, levels)).max(axis=1).tolist()
    power = math.log2(far / near) if 0 < near < math.inf and far > 0 else 0.0 if far < math.inf else math.inf
    return power * (2 if measure.kind == "variance" else 1)


def _refuse_what_slices_hide(question: Question, survey: _Survey, asked: tuple[float, ...]) -> None:
    model, measure, _ = question
    reached = landmarks.goals(measure)
    reached += [h.trigger.level for h in model.handlers if isinstance(h.trigger, LevelEvent)]
    for mark in survey.marks:
        if mark.ends_noise and not landmarks.distinct([mark.level], reached):
            raise measure.site.error(
                f"the variance vanishes at level {show(mark.level)}, so slices can't tell whether it is reached",
                "use a level a little way from it",
            )
        if mark.is_singular and measure.kind == "density" and not landmarks.distinct([mark.level], asked):
            raise measure.site.error(
                f"the model is singular at level {show(mark.level)}, so the density there may be infinite",
                "ask at a level a little way from it",
            )


def _refuse_infinite_moment(question: Question, survey: _Survey) -> None:
    """Every rung has an exponential tail, so all its moments are finite."""
    model, measure = question.model, question.measure.with_replaced(_true_flows(question))
    if model.capacity < math.inf:
        return
    order = _growth(measure, survey)
    if measure.time is not None and order > 0 and survey.can_explode:
        raise measure.site.error(
            "a drift grows faster than the level, which may become infinite in a finite time",
            "give the queue a `capacity`, or ask for a probability or a quantile",
        )
    if needs_long_run(measure) and survey.tail_power < order + _MARGIN:
        raise measure.site.error(
            f"the level's tail falls only about like level^-{survey.tail_power:.2g},"
            " so this value is infinite or settles too slowly",
            "give the queue a `capacity`" + (", or ask for a probability or a quantile" if order else ""),
        )


def _true_flows(question: Question) -> dict[Term, Term]:
    """For each smooth flow that the measure reads, its term."""
    model = question.model
    flows = {"inflow": model.inflow, "outflow": model.outflow, "drift": landmarks.drift_of(model)}
    nodes = terms.walk(question.measure.all_terms)
    leaves = [node for node in nodes if node.op == "leaf" and node.data in flows]
    return {node: flows[node.data] for node in leaves if flows[node.data].smooth == {LEVEL}}


def _on_slices(question: Question, survey: _Survey) -> Measure:
    """A sliced flow takes only a few values, so it has no density, and its quantiles move in steps."""
    measure, flows = question.measure, _true_flows(question)
    if measure.kind not in ("density", "quantile"):
        is_compared = any(node.op == "compare" for node in terms.walk(measure.terms))
        flows = {node: flow for node, flow in flows.items() if is_compared and not flow.curved}
    site = measure.site
    level = terms.leaf(LEVEL, site, is_continuous=True)
    # Where a state is held at a threshold, only the solver knows the mix of its flows.
    for mark in survey.marks:
        is_there = Term("compare", (level, terms.constant(mark.level, site)), site, "==", "truth")
        flows = {node: terms.where(is_there, node, flow, site) for node, flow in flows.items()}
    return measure.with_replaced(flows) if flows else measure


def _asked_levels(question: Question, survey: _Survey) -> tuple[float, ...]:
    model, measure, solver = question
    measure = measure.with_replaced(_true_flows(question))
    asked = tuple(landmarks.measure_levels(model, measure, survey.grid))
    _refuse_what_slices_hide(Question(model, measure, solver), survey, asked)
    return asked


def _quantile(question: Question, before: float, point: float) -> float | None:
    """By the secant method on probabilities, from two guesses. None if it finds no slope, as at a point mass."""
    model, measure, solver = question
    assert measure.subject is not None
    subject, site, p = measure.subject, measure.site, measure.argument
    relation, share = ("<=", p) if p < 0.5 else (">", 1 - p)

    def chance(x: float) -> float:
        event = Term("compare", (subject, terms.constant(x, site)), site, relation, "truth")
        return solver(model, replace(measure, kind="prob", subject=event, argument=0.0))

    if not math.isfinite(before - point) or math.isclose(before, point, rel_tol=landmarks.SAME):
        return None
    earlier = chance(before)
    for _ in range(_MOST_SECANTS):
        later = chance(point)
        blur, change = bound_of(earlier) + bound_of(later), later - earlier
        if not abs(change) > 2 * blur:
            return None
        slope = change / (point - before)
        step, noise = (share - later) / slope, 2 * blur / abs(slope)
        if abs(step) <= 4 * noise + (solver.precision or PRECISION) * abs(point):
            return estimated(point + step, abs(step) + noise)
        before, earlier, point = point, later, point + step
    return None


class Slices(Refinement):
    """Each slice takes the rates at its midpoint. That rule is symmetric, so its error has only even powers."""

    name = "ever thinner slices of the level"

    def concerns(self, question: Question) -> bool:
        model = question.model
        if model.is_discrete or model.slices or not model.capacity:
            return False
        if not any(LEVEL in term.smooth for term in model.terms()):
            return False
        return question.solver.kept(("varies with the level", model), lambda: _varies(question))

    def refusal(self, question: Question) -> ModelError | None:
        if not question.model.colors:
            return None
        term = next(term for term in question.model.terms() if LEVEL in term.smooth)
        return terms.first_use(term, LEVEL, is_smooth=True).site.error(
            "colors with rates that depend on `level` have no exact solution yet", SIMULATE
        )

    def instability(self, question: Question) -> ModelError | None:
        model = question.model
        if model.capacity < math.inf or not needs_long_run(question.measure):
            return None
        try:
            if _survey(question).tail_power >= _FLAT:
                return None
            cause = ", or very nearly so: at high levels its drift is too weak to bring it back"
        except Unstable:
            cause = ": at high levels its mean inflow is not below its mean outflow"
        except ModelError as problem:
            return problem
        hint = "give it a `capacity`, lower the load, or ask about a time with `at time`"
        return Unstable(model.site.error(f"`{model.name}` is unstable{cause}", hint).diagnostic)

    def known_value(self, question: Question) -> float | None:
        """A rung's quantile falls anywhere in a slice, so it does not extrapolate. Probabilities do."""
        _refuse_infinite_moment(question, _survey(question))
        measure = question.measure.with_replaced(_true_flows(question))
        if measure.kind != "quantile" or not measure.subject or LEVEL not in measure.subject.smooth:
            return None
        rungs = [coarsest(self.rung(question, k)) for k in _GUESSING_RUNGS]
        return _quantile(question, *(float(question.solver(each.model, each.measure)) for each in rungs))

    def powers(self, question: Question) -> tuple[float, ...]:
        # A density is read at the edge of a slice.
        if question.measure.kind == "density":
            return (1, 2, 3, 4, 5, 6)
        if any(mark.is_rough for mark in _survey(question).marks):
            return (2, 3, 4, 5, 6)
        return (2, 4, 6, 8)

    def rung(self, question: Question, k: int) -> Question:
        model, measure, solver = question
        survey = _survey(question)
        asked = solver.kept(("asked levels", model, measure), lambda: _asked_levels(question, survey))
        sliced = solver.kept(("slices", model, asked, k), lambda: survey.sliced(asked, k))
        return Question(sliced, _on_slices(question, survey), solver)
