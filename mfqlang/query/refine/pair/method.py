"""The method for two coupled buffers."""

from __future__ import annotations

import math
from dataclasses import replace

from mfqlang.compile.long_run import Unstable
from mfqlang.diagnostics import Diagnostic, ModelError
from mfqlang.ir import terms
from mfqlang.ir.model import Buffer
from mfqlang.ir.scalars import bound_of, error_of, estimated, on_numbers
from mfqlang.ir.terms import Term
from mfqlang.query.costs.estimate import Estimate
from mfqlang.query.method import SIMULATE, Facts, Method, Plan, Question
from mfqlang.query.refine.climb import Aim, Climb
from mfqlang.query.refine.method import warning_once
from mfqlang.query.refine.pair.algebra import all_of, applied, compared, level_of
from mfqlang.query.refine.pair.cells import Cells, comparisons, coupling_of, reach_of, why_exact
from mfqlang.query.refine.pair.reach import held_warnings, is_smooth

_AIM = Aim(precision=2e-5, seconds=2.0)
# Cells and phases multiply, so a ladder of both needs longer rungs.
_JOINT_AIM = Aim(precision=1e-4, seconds=4.0)
# Unasked, an error above this share of the value is worth a second climb.
_ENOUGH = 3e-4
# An error above this share is worth longer rungs, on the first ladder.
_POOR, _LAST_AIM = 1e-2, _AIM._replace(seconds=5.0)
# No buffer is cut where its tail is below this.
_LEAST_TAIL = 1e-40
# `explain` describes the rung of this fineness.
_TYPICAL = 16


class Pair(Method):
    """One buffer takes only the levels of a mesh, so that each rung is an ordinary queue. See `queue.py`."""

    name = "cells"
    scope = "Any measure of two coupled buffers, if one of them can be put in cells."
    accuracy = "It aims at 4 or 5 digits, or at `--precision`. Each value has an error estimate."
    has_last_word = True
    knows = frozenset({"network", "passage", "integral", "customer"})

    def concerns(self, question: Question) -> bool:
        return len(question.model.buffers) > 1

    def refusal(self, question: Question) -> ModelError | None:
        model, measure, _ = question
        if len(model.buffers) > 2:
            names = [f"`{buffer.name}`" for buffer in model.buffers]
            shown = ", ".join(names if len(names) <= 5 else [*names[:3], "...", names[-1]])
            return measure.site.error(
                f"this depends on {len(names)} buffers ({shown}), and `run` solves at most two together",
                SIMULATE,
            )
        if diagonal := comparisons([*model.terms(), *(c.condition for c in model.checks)], *model.buffers):
            return diagonal[0].site.error(
                "`run` can't solve rates that compare two buffers' levels", SIMULATE
            )
        if _is_in_means(question):
            return None
        first, second = (why_exact(question, buffer) for buffer in model.buffers)
        if first and second:
            a, b = (f"`{buffer.name}`" for buffer in model.buffers)
            return measure.site.error(
                f"one of two buffers must be cut into cells, but {a} can't be because {first},"
                f" nor {b} because {second}",
                SIMULATE,
            )
        return None if _ways(question) else _candidates(question)[0].refusal(question)

    def is_trifling(self, question: Question) -> bool:
        """Each rung is admitted by itself."""
        return True

    def cost(self, question: Question) -> Estimate:
        if _is_in_means(question):
            return question.solver.estimate(*_as_means(question)[0][:2])
        with warning_once(question.solver):
            cells = _ways(question)[0]
            model, measure, solver = cells.rung(question, 4 if cells.beside else _TYPICAL)
            return solver.estimate(model, measure)

    def plan(self, question: Question) -> Plan:
        if _is_in_means(question):
            return self._plan_in_means(question, _as_means(question)[0])
        ways = _ways(question)
        if problem := ways[0].instability(question):
            raise problem

        def check() -> None:
            with warning_once(question.solver):
                try:
                    question.solver.check(*ways[0].rung(question, 1)[:2])
                except Unstable:  # the fault may lie in the rung's coarseness
                    question.solver.check(*ways[0].rung(question, _TYPICAL)[:2])

        def answer() -> float:
            with warning_once(question.solver):
                return ways[0].known_value(question) or _best(question, ways)

        names = " and ".join(each.name for each in (ways[0], *ways[0].beside))
        return Plan(f"4 or more rungs, on a ladder of {names}", question.model.state_count, answer, check)

    def _plan_in_means(self, question: Question, first: Question) -> Plan:
        if problem := self.refusal(first):
            raise problem

        def answer() -> float:
            site = question.measure.site
            part, *whole = (question.solver(model, measure) for model, measure, _ in _as_means(question))
            if whole and not whole[0] > 0:
                raise site.error("no fluid is offered, so there is no `loss_ratio`")
            return on_numbers("/", (part, whole[0]), site) if whole else part

        return self.plan(first)._replace(answer=answer)

    def facts(self, question: Question) -> Facts:
        problem = reach_of(question).instability()
        return [("long run", problem.diagnostic.message if problem else "stable")]


def _is_in_means(question: Question) -> bool:
    """A buffer in cells has no loss or throughput of its own, so these are then asked as means of its flows."""
    model, measure, _ = question
    if measure.kind not in ("loss_ratio", "throughput") or measure.buffer is None:
        return False
    own = model.buffers[measure.buffer]
    return not why_exact(_as_means(question)[0], own) and not _ways(question)


def _as_means(question: Question) -> list[Question]:
    """The throughput, or the lost and the offered flow."""
    model, measure, _ = question
    assert measure.buffer is not None
    buffer, site = model.buffers[measure.buffer], measure.site
    inflow, outflow = (terms.leaf(buffer.flow_key(flow), site) for flow in ("inflow", "outflow"))
    spills = all_of(compared(level_of(buffer), "==", buffer.capacity), compared(inflow, ">", outflow))
    subjects: list[Term] = [terms.where(spills, outflow, inflow, site)]
    if measure.kind == "loss_ratio":
        subjects = [
            terms.where(spills, applied("-", inflow, outflow), terms.constant(0.0, site), site),
            inflow,
        ]
    return [question._replace(measure=replace(measure, kind="mean", subject=each)) for each in subjects]


def _candidates(question: Question) -> list[Cells]:
    """The best first. Cells cost nothing where rates vary smoothly, but they blur a tail and need a top."""
    model, measure, _ = question
    coupling = coupling_of(question)

    def merit(buffer: Buffer) -> tuple[float, ...]:
        is_read = any(buffer.key in term.reads for term in measure.all_terms)
        is_compared = bool(comparisons(measure.all_terms, buffer))
        is_downstream = coupling.other(buffer).key in buffer.inflow.reads | buffer.outflow.reads
        is_endless = buffer.capacity == math.inf
        return not is_smooth(model, buffer), is_compared, is_endless, is_read, is_downstream, buffer.capacity

    able = [buffer for buffer in model.buffers if not why_exact(question, coupling.other(buffer))]
    return [Cells(question, buffer) for buffer in sorted(able, key=merit, reverse=True)]


def _ways(question: Question) -> list[Cells]:
    return [cells for cells in _candidates(question) if not cells.refusal(question)]


def _climbed(question: Question, cells: Cells, is_first: bool = True) -> tuple[float, list[Diagnostic]]:
    """If the cut makes most of the error, as it does for a rare event, it is moved further out."""
    while True:
        with held_warnings(question.solver) as warnings:
            value = Climb(question, [cells], _JOINT_AIM if cells.beside else _AIM).answer()
            if error_of(value) > _POOR * abs(value) and is_first and not (cells.beside or cells.cut_error):
                warnings.clear()
                value = Climb(question, [cells], _LAST_AIM).answer()
        allowed = (question.solver.precision or _ENOUGH) * abs(value)
        if cells.cut_error <= max(allowed, error_of(value)) / 2 or cells.tail <= _LEAST_TAIL:
            return value, warnings
        tail = cells.tail * (allowed / 10 / cells.cut_error or cells.tail)
        cells = Cells(question, cells.exact, max(10.0 ** math.floor(math.log10(tail)), _LEAST_TAIL))


def _best(question: Question, ways: list[Cells]) -> float:
    value, warnings = _climbed(question, ways[0])
    if len(ways) > 1 and error_of(value) > (question.solver.precision or _ENOUGH) * abs(value):
        try:
            climbs = [(value, warnings), _climbed(question, ways[1], is_first=False)]
        except ModelError:  # the first answer stands
            pass
        else:
            (value, warnings), (worse, _) = sorted(climbs, key=lambda climb: error_of(climb[0]))
            apart = abs(float(value) - float(worse))
            if apart > bound_of(value) + bound_of(worse):
                value = estimated(value, apart + error_of(worse))
    for found in warnings:
        question.solver.warn(found)
    return value
