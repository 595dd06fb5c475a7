"""Where a question has laws that are not phase-type: as jump sizes, a start level, a horizon or a rival."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from mfqlang.compile.environment import Environment
from mfqlang.ir import terms
from mfqlang.ir.grid import Grid
from mfqlang.ir.laws import AnyLaw, GeneralLaw
from mfqlang.ir.measure import Measure
from mfqlang.ir.model import Handler, Model
from mfqlang.ir.site import Site
from mfqlang.ir.terms import TOP, Term
from mfqlang.query.method import Question

Role = Literal["jump", "jump down", "start level", "horizon", "rival"]
Replacement = Callable[[AnyLaw, Role], AnyLaw]
# A size that reads the level or a clock is looked at for these values of it.
_SAMPLES = np.array([0.0, *10.0 ** np.arange(-3, 7)])


class Use(NamedTuple):
    law: AnyLaw
    role: Role
    site: Site


class Replacing(NamedTuple):
    """The function of a `deferred` term that replaces a jump's size in each state. `is_final` marks a stand-in."""

    replacement: Replacement
    role: Role
    site: Site
    is_final: bool

    def __call__(self, size: AnyLaw) -> AnyLaw:
        if isinstance(size, float) and not 0 <= size < math.inf:
            hint = "to go down, write `jump down`" if size < 0 else None
            raise self.site.fault(
                f"a jump's size must be finite and not negative, but it is {size:.12g}", hint
            )
        return self.replacement(size, self.role)


def uses_of(question: Question) -> list[Use]:
    model, measure, solver = question
    uses = list(solver.kept(("general sizes", model), lambda: _jump_uses(model))) if model.handlers else []
    if isinstance(model.start_level, GeneralLaw):
        uses.append(Use(model.start_level, "start level", model.sites.get("start level", model.site)))
    if isinstance(measure.time, GeneralLaw):
        uses.append(Use(measure.time, "horizon", measure.site))
    return uses + [Use(node.data, "rival", node.site) for node in _rivals(measure)]


def _rivals(measure: Measure) -> list[Term]:
    races = [node for node in terms.walk(measure.terms) if node.op == "race"]
    return [arg for race in races for arg in race.args if isinstance(arg.data, GeneralLaw)]


def _jump_uses(model: Model) -> list[Use]:
    uses = []
    for jump in (handler.jump for handler in model.handlers):
        if jump and not model.is_discrete:
            role: Role = "jump down" if jump.is_down else "jump"
            uses += [Use(law, role, jump.site) for law in _general_sizes(model, jump.size)]
    return uses


def _general_sizes(model: Model, size: Term) -> list[AnyLaw]:
    if isinstance(size.data, Replacing) and size.data.is_final:
        return []
    if size.kind != "distribution":
        # Which numbers it takes makes no difference to the ladder.
        return [size.data if size.op == "constant" and 0 <= size.data < math.inf else 1.0]
    nodes = [node for node in terms.walk([size]) if node.kind == "distribution"]
    if any(node.op == "deferred" for node in nodes):
        grid = sampled_grid(model, size, _SAMPLES)
        numbers = np.unique(grid(size))
        laws = [grid.table.entries[int(number)] for number in numbers[~np.isnan(numbers)]]
        # A narrow regime may lie between the samples.
        for node in nodes:
            if node.op == "deferred" and not any(isinstance(law, GeneralLaw) for law in laws):
                grid(node)
                laws = grid.table.entries
    else:
        laws = [node.data for node in nodes if node.op == "constant"]
    return [law for law in laws if isinstance(law, GeneralLaw)]


def sampled_grid(model: Model, term: Term, samples: np.ndarray) -> Grid:
    """Every state, with a row for each color and each sample of what else the term reads."""
    grid = Environment(model).grid
    tops = np.arange(model.colors + 1.0) if TOP in term.reads else np.zeros(1)
    column = np.tile(samples, len(tops))[:, None]
    others = {key: column for key in term.reads if key not in grid.leaves}
    return grid.having({**others, TOP: np.repeat(tops, len(samples))[:, None]})


def model_with(model: Model, replacement: Replacement, is_final: bool) -> Model:
    def changed(handler: Handler) -> Handler:
        jump = handler.jump
        if not jump or model.is_discrete or not _general_sizes(model, jump.size):
            return handler
        function = Replacing(replacement, "jump down" if jump.is_down else "jump", jump.size.site, is_final)
        kind = "distribution" if is_final else jump.size.kind
        size = Term("deferred", (jump.size,), jump.size.site, function, kind)
        return replace(handler, jump=replace(jump, size=size))

    start, handlers = model.start_level, tuple(map(changed, model.handlers))
    if isinstance(start, GeneralLaw):
        start = replacement(start, "start level")
    if start is model.start_level and handlers == model.handlers:
        return model
    return replace(model, handlers=handlers, start_level=start)


def measure_with(measure: Measure, replacement: Replacement) -> Measure:
    if isinstance(measure.time, GeneralLaw):
        measure = replace(measure, time=replacement(measure.time, "horizon"))
    rivals = {node: terms.constant(replacement(node.data, "rival"), node.site) for node in _rivals(measure)}
    return measure.with_replaced(rivals) if rivals else measure
