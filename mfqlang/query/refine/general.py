"""General laws and constants as jump sizes, start levels, horizons and rivals, by their phase-type stand-ins."""

from __future__ import annotations

import math

import numpy as np

from mfqlang.diagnostics import ModelError
from mfqlang.ir import terms
from mfqlang.ir.distributions import Distribution, Sometimes, exponential
from mfqlang.ir.laws import AnyLaw, Empirical, GeneralLaw, Scaled
from mfqlang.ir.measure import Measure
from mfqlang.ir.model import LevelEvent
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.query.method import SIMULATE, Question
from mfqlang.query.refine.paths import goals_of
from mfqlang.query.refine.refinement import NUDGE, Refinement, Twin
from mfqlang.query.refine.sizes import Role, measure_with, model_with, sampled_grid, uses_of

# A constant gets this many stages for each step of fineness. Jump phases are cheap, since they multiply no states.
_STAGES_EACH = 4
# The reach is a power of this, so that measures at different levels share their rungs.
_REACH_STEP = 30.0


class GeneralLaws(Refinement):
    """What needs SciPy is imported late, since every question is shown to `concerns`."""

    name = "phase-type laws"
    keeps_load = True

    def concerns(self, question: Question) -> bool:
        return bool(uses_of(question))

    def refusal(self, question: Question) -> ModelError | None:
        from mfqlang.query.refine.atoms import without_zero

        uses = uses_of(question)
        for law, role, site in uses:
            if not role.startswith("jump") and not _is_constant(law) and without_zero(law)[0] < 1:
                return site.error(
                    f"a random {role} that can be exactly 0 has no phase-type stand-in",
                    f"ask about 0 and about the rest of the law separately; {SIMULATE}",
                )
        if self.nudged(question):
            for node in terms.walk(question.measure.all_terms):
                if _asks_for_a_point(node, question.model.capacity):
                    return node.site.error(
                        "`run` spreads each constant size a little, so it can't find the chance of one exact value",
                        f"ask about a range around the value; {SIMULATE}",
                    )
        return None

    def instability(self, question: Question) -> ModelError | None:
        from mfqlang.query.refine.heavy_tails import infinite_inflow

        return infinite_inflow(question)

    def known_value(self, question: Question) -> float | None:
        from mfqlang.query.refine.heavy_tails import infinite_moment

        return infinite_moment(question, _rung, self)

    def powers(self, question: Question) -> tuple[float, ...]:
        from mfqlang.query.refine.atoms import without_zero
        from mfqlang.query.refine.phases import law_powers

        laws = [without_zero(law)[1] for law, role, _ in uses_of(question) if not _is_constant(law, role)]
        return max((law_powers(law) for law in laws if law is not None), key=len, default=())

    def nudged(self, question: Question) -> Twin | None:
        from mfqlang.query.refine.atoms import has_atoms

        model, measure, solver = question
        if not any(has_atoms(law) and not _is_constant(law, role) for law, role, _ in uses_of(question)):
            return None
        if _has_a_density(question):
            return None

        def moved(law: AnyLaw, role: Role) -> AnyLaw:
            if not has_atoms(law) or _is_constant(law, role):
                return law
            # Each role has its own factor, so that no tie between two of them survives. None adds to the load.
            factor = 1 + NUDGE * {"jump": -1, "jump down": 1, "start level": -2}.get(role, 2)
            return law * factor if isinstance(law, float) else Scaled(factor, law)

        twin = solver.kept(("nudged sizes", model), lambda: model_with(model, moved, is_final=False))
        return Twin(Question(twin, measure_with(measure, moved), solver), _STAGES_EACH)

    def rung(self, question: Question, k: int) -> Question:
        return _rung(question, k, 1.0)


def _is_constant(law: AnyLaw, role: Role = "horizon") -> bool:
    """A start level or a time that is one number needs no stand-in."""
    return not role.startswith("jump") and isinstance(law, Empirical) and len(law.values) == 1


def _has_a_density(question: Question) -> bool:
    """Whether what is measured surely has no point mass, but at the buffer's ends. Its level must never stand still."""
    model, measure, _ = question
    drift = Term("-", (model.inflow, model.outflow), model.site)
    if measure.event or model.colors or drift.smooth or any(LEVEL in term.reads for term in model.terms()):
        return False
    if goals_of(measure) or measure.kind == "integral":
        return False
    if any(isinstance(handler.trigger, LevelEvent) for handler in model.handlers):
        return False
    drifts, start = sampled_grid(model, drift, np.zeros(1))(drift), model.start_level
    if measure.family == "state" and measure.time is None:
        return bool(drifts.all())
    if any(part.chain.timers for part in model.parts) or not isinstance(start, float):
        return False
    if measure.family == "state":
        # It waits at 0 for a random time.
        return start == 0 and bool((drifts < 0).all())
    if measure.family.startswith("time_to") and model.capacity == math.inf:
        # Only a jump can end the passage, and it comes at a random time.
        goal = measure.quantities[0].argument
        return goal is not None and goal < start and bool((drifts > 0).all())
    return False


def _asks_for_a_point(node: Term, capacity: float) -> bool:
    if node.op != "compare" or node.data not in ("==", "!=") or not any(arg.smooth for arg in node.args):
        return False
    ends = (0, math.inf, capacity) if node.reads == {LEVEL} else (0, math.inf)
    return not any(arg.op == "constant" and arg.data in ends for arg in node.args)


def _reach(question: Question) -> float:
    """A size beyond those that the question names. It matters only to laws with no greatest value."""
    model, measure, _ = question
    laws = [
        law for law, *_ in uses_of(question) if isinstance(law, GeneralLaw) and law.support[1] == math.inf
    ]
    if not laws:
        return 1.0
    sizes = [model.start_level, model.capacity, measure.time, measure.argument * (measure.kind == "density")]
    sizes += [quantity.argument for quantity in measure.quantities]
    comparisons = [node for node in terms.walk(measure.all_terms) if node.op == "compare"]
    sizes += [abs(arg.data) for node in comparisons for arg in node.args if arg.op == "constant"]
    unit = next((law.mean for law in laws if law.mean < math.inf), 1.0)
    farthest = max([2 * unit, *(size for size in sizes if isinstance(size, float) and size < math.inf)])
    return float(unit * _REACH_STEP ** math.ceil(math.log(farthest / unit, _REACH_STEP)))


def _rung(question: Question, k: int, farther: float) -> Question:
    from mfqlang.query.refine.atoms import without_zero
    from mfqlang.query.refine.phases import phase_type

    model, measure, solver = question
    reach = farther * _reach(question)

    def made(law: AnyLaw) -> Distribution:
        chance, rest = without_zero(law)
        found = exponential(model.site, 1.0) if rest is None else phase_type(rest, k, reach, _STAGES_EACH)
        return found if chance == 1 else Sometimes(found.alpha, found.A, chance)

    def stand_in(law: AnyLaw, role: Role) -> AnyLaw:
        if isinstance(law, Distribution):
            return law
        if isinstance(law, Empirical) and _is_constant(law, role):
            return float(law.values[0])
        return solver.kept(
            ("stand-in", law if isinstance(law, float) else law.key, k, reach), lambda: made(law)
        )

    # A law that is too fine must be found here, and not in the middle of compiling.
    for law, role, _ in uses_of(question):
        stand_in(law, role)
    rung = solver.kept(("stand-ins", model, k, reach), lambda: model_with(model, stand_in, is_final=True))
    return Question(rung, _without_idle_races(measure_with(measure, stand_in)), solver)


def _without_idle_races(measure: Measure) -> Measure:
    """A race against a number is a plain comparison."""
    races = [node for node in terms.walk(measure.terms) if node.op == "race"]
    idle = [race for race in races if all(arg.kind == "number" for arg in race.args)]
    plain = {race: Term("compare", race.args, race.site, race.data, "truth") for race in idle}
    return measure.with_replaced(plain) if plain else measure
