"""For `--verify`: a search is not done again. Its exact point is simulated, and later queries read its exact arguments."""

from __future__ import annotations

from collections.abc import Sequence

from mfqlang.ir.scalars import estimated
from mfqlang.ir.site import Site
from mfqlang.rows import Row
from mfqlang.study.design.optimize import Optimum
from mfqlang.study.design.problem import Problem
from mfqlang.study.design.queries import Asked
from mfqlang.study.runner import Job, Runner
from mfqlang.study.simulated.optima import SimulatedOptima, as_optimization, labels_of
from mfqlang.syntax import tree

# Half-widths of a 95% interval: chance alone goes past this once in 10,000 times or so.
DISAGREEMENT = 2.0


class ExactArguments:
    """From the rows of the exact run. A search that has none there, but that another query reads, is solved."""

    def __init__(self, job: Job, rows: Sequence[Row]) -> None:
        self._rows = {(row.query, *row.at.items()): estimated(row.value, row.error or 0.0) for row in rows}
        self._optima = Runner(job).session.optima

    def __call__(self, asked: Asked) -> dict[str, float]:
        node, name, at = asked.query.value, asked.query.name.id, labels_of(asked).items()
        if isinstance(node, tree.Search):
            return {
                node.name.id: self._rows[(name, *at)]
                if (name, *at) in self._rows
                else self._optima.edge(asked)
            }
        assert isinstance(node, tree.Optimization)
        if (name, *at) not in self._rows:
            return self._optima.optimum(asked).arguments
        return {choice.name.id: self._rows[(f"{name}.{choice.name.id}", *at)] for choice in node.choices}


class CheckedOptima(SimulatedOptima):
    def edge(self, asked: Asked) -> float:
        assert isinstance(asked.query.value, tree.Search)
        return self.optimum(asked, as_optimization(asked.query.value)).arguments[asked.query.value.name.id]

    def _optimize(self, asked: Asked, problem: Problem) -> Optimum:
        lab = self._lab
        assert lab.exact
        arguments = lab.exact(asked)
        if lab.budget is None:
            lab.noisy += 1
            return Optimum(arguments, 1.0)
        with lab.allowing_noise(True):
            there, position = self.afresh(asked, problem.node, arguments, lab.budget, has_constraints=True)
            for constraint in there.constraints[there.plain_count :]:
                check = there.check(constraint, position)
                if not check.holds and abs(check.margin) > DISAGREEMENT * check.blur:
                    raise Site(constraint.node.span).error(
                        f"the simulation disagrees: it finds that this fails at {there.text(position)}",
                        "raise `--seconds`; if they still differ, please report it",
                    )
            return Optimum(arguments, there.signed(there.objective(position)))
