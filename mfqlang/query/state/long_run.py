"""The method for the state in the long run."""

from __future__ import annotations

from mfqlang.ir.measure import Measure
from mfqlang.ir.model import LevelEvent
from mfqlang.query.laws.analysis import Analysis, LevelAnalysis
from mfqlang.query.laws.fast import FastFirst
from mfqlang.query.method import Question
from mfqlang.query.state.measures import StateMethod
from mfqlang.query.statistics.layout import Layout
from mfqlang.query.statistics.population import Population, Single

# With no more entries than this in a matrix for each zone, a long run is not worth an estimate.
_TRIFLING_ENTRIES = 20_000


class LongRun(StateMethod):
    """Within a regime, the stationary density f(x), a row over the states, solves f'' S / 2 - f' R + f Q = 0.

    Q is the generator, and R and S are the diagonal matrices of drifts and variances. The flows balance at each
    threshold. See Horváth and Telek, "Matrix-analytic solution of infinite, finite and level-dependent second-order
    fluid models", and for colors and jumps Van Houdt, "Colored Markov Modulated Fluid Queues".
    """

    name = "long-run law"
    scope = "The state in the long run, by the layer kernel, a fast path or the recursion over colors."
    accuracy = (
        "About 11 digits, for values down to 1e-250. A function that is no polynomial has an error estimate."
    )

    def concerns(self, question: Question) -> bool:
        return question.measure.family == "state" and question.measure.time is None

    def is_trifling(self, question: Question) -> bool:
        analysis = question.analysis
        if not isinstance(analysis, LevelAnalysis):
            return False
        return analysis.table.row_count * analysis.compiled.system.size**2 < _TRIFLING_ENTRIES

    def solves(self, measure: Measure) -> str:
        return "1 shared"

    def population(self, analysis: Analysis, layout: Layout, measure: Measure) -> Population:
        if not isinstance(measure.event, LevelEvent) and analysis.fast:
            return FastFirst(layout, analysis.fast, lambda: analysis.long_run(layout))
        return Single(layout, analysis.long_run(layout))
