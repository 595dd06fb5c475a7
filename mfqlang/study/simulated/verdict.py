"""A race's standing as a result, whose errors cover the rivals, and as a warning that names them."""

from __future__ import annotations

from itertools import groupby

from mfqlang.diagnostics import Diagnostic
from mfqlang.ir.scalars import error_of, estimated, show
from mfqlang.ir.site import Site
from mfqlang.study.design.optimize import Optimum
from mfqlang.study.design.problem import Position, Problem
from mfqlang.study.simulated.race import Standing

# Of rivals over several axes, this many are named.
_MOST_NAMED = 12
# Where not all neighbours were tried, the errors reach this many times as far as the rivals, since strides double.
_IF_OPEN = 2


def optimum_of(problem: Problem, standing: Standing, value: float) -> Optimum:
    """`value` is the objective at the winner, from paths that had no part in choosing it."""
    best, factor, arguments = standing.best.position, _IF_OPEN if standing.is_open else 1, {}
    for k, axis in enumerate(problem.axes):
        steps = max((abs(rival[k] - best[k]) for rival in standing.rivals), default=0.0)
        arguments[axis.name] = estimated(axis.value(best[k]), axis.reach(best[k], factor * steps))
    reach = factor * max(standing.rivals.values(), default=0.0)
    return Optimum(arguments, estimated(value, error_of(value) + reach) if reach else value)


def _point(problem: Problem, position: Position) -> str:
    values = ", ".join(map(show, problem.bindings(position).values()))
    return f"({values})" if len(position) > 1 else values


def _named(problem: Problem, standing: Standing) -> str:
    rivals = sorted(standing.rivals, key=lambda rival: -standing.rivals[rival])
    if len(problem.axes) > 1:
        more = f", and {len(rivals) - _MOST_NAMED} more" if len(rivals) > _MOST_NAMED else ""
        return ", ".join(_point(problem, rival) for rival in sorted(rivals[:_MOST_NAMED])) + more
    if standing.is_open:
        ends = min(standing.best.position, *rivals), max(standing.best.position, *rivals)
        return f"others in {_point(problem, ends[0])}..{_point(problem, ends[1])}"
    names = []
    for _, pairs in groupby(enumerate(sorted(rivals)), lambda pair: pair[1][0] - pair[0]):
        run = [_point(problem, rival) for _, rival in pairs]
        names += run if len(run) < 3 else [f"{run[0]}..{run[-1]}"]
    return ", ".join(names)


def doubts_of(problem: Problem, standing: Standing, site: Site) -> Diagnostic | None:
    names = ", ".join(axis.name for axis in problem.axes)
    best = f"{f'({names})' if len(problem.axes) > 1 else names} = {_point(problem, standing.best.position)}"
    if not standing.rivals:
        message = f"the simulation could not tell whether {best} meets the condition"
        return (
            site.warning(message, "widen the range, or raise `--seconds`") if standing.is_doubtful else None
        )
    message = f"the simulation could not tell {best} from {_named(problem, standing)}"
    if standing.is_open:
        message += "; points near those may be as good"
    if standing.is_doubtful:
        message += "; it may also just miss the condition"
    return site.warning(message, "the errors cover these rivals; raise `--seconds` to tell them apart")
