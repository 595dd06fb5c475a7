"""The long-run state of a queue with unordered colors: `top` with the level, and the means of the amounts."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from mfqlang.compile.long_run import Unstable, warn_if_delicate
from mfqlang.ir.measure import Measure
from mfqlang.ir.model import Model
from mfqlang.ir.scalars import Array
from mfqlang.ir.terms import LEVEL
from mfqlang.query.laws.color_laws import ColorLayout
from mfqlang.query.laws.colors import ColorAnalysis
from mfqlang.query.laws.levels import StateLaw
from mfqlang.query.statistics.layout import Layout
from mfqlang.solve.colored.coupled import UnstableStack, coupled_returns
from mfqlang.solve.colored.folding import Shape
from mfqlang.solve.colored.unordered import UnorderedLaw


def unstable_stack(model: Model, problem: UnstableStack) -> Unstable:
    layer = f"a layer of color {model.color_name(problem.color)}"
    cause = f"fluid piles up on {layer} at least as fast as it drains"
    if problem.chance is not None:
        cause = f"with a chance of up to {problem.chance:.3g}, {layer} never runs out"
    hint = "the work that the colors bring on each other counts too; lower the load, or give it a `capacity`"
    return Unstable(model.site.error(f"`{model.name}` is unstable: {cause}", hint).diagnostic)


class UnorderedAnalysis(ColorAnalysis):
    """It has no laws at a time."""

    def layout(self, measure: Measure, rate: Array | None = None) -> Layout:
        """Along the level, with every amount at 0. `weighted` gives what the amounts add to a mean."""
        amounts = {quantity.key: np.zeros((1, 1)) for quantity in measure.quantities}
        return ColorLayout(LEVEL, 0, (), self._grid.having(amounts), self.occupied.shape, rate)

    def _require_stable(self) -> None:
        coupled_returns(self.shapes)

    def _law(self, shapes: Mapping[int, Shape]) -> UnorderedLaw:
        return UnorderedLaw(shapes)

    @cached_property
    def stationary(self) -> UnorderedLaw:
        model = self.table.model
        try:
            law = super().stationary
        except UnstableStack as problem:
            raise unstable_stack(model, problem) from None
        assert isinstance(law, UnorderedLaw)
        warn_if_delicate(model, law.gap, "is very close to instability", self.warn)
        return law

    def weighted(self, color: int, layout: Layout) -> StateLaw | None:
        """The long-run law times the amount of this color. None if there is never any."""
        if color not in self.stationary.colors:
            return None
        return self.state_law(self.stationary.weighted(color), layout)
