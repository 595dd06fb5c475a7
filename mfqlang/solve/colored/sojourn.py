"""The time from the start of a jump until the level of a colored queue is back where the jump began.

Nothing beneath the jump's color is touched in that time, and the rates within a color don't depend on its amount.
So the transform is the first-return matrix of that color, whether the jump starts the color or merges with it:

    E exp(-sT) = Σ_c a_c Ψ_c(s) 1,

where a_c is the share of the jumps that begin in each rising phase of the color c. Ψ_c comes from the recursion in
section 4 of Van Houdt (2026), "Colored Markov Modulated Fluid Queues", preprint.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mfqlang.solve.blocks import Array, Rates, SolveError
from mfqlang.solve.colored.folding import Shape, fold_colors
from mfqlang.solve.colored.periods import with_stages
from mfqlang.solve.kernel.continued import continued_return
from mfqlang.solve.kernel.riccati import first_return
from mfqlang.solve.transient.tags import raw_moments


class ColoredSojourn:
    """`starts[c]` is the rate of the jumps into each rising phase of the color c. `rate` is their sum."""

    def __init__(self, shapes: Mapping[int, Shape], starts: Mapping[int, Array]) -> None:
        self.rate = float(sum(start.sum() for start in starts.values()))
        self._starts = {color: start / self.rate for color, start in starts.items() if start.any()}
        # A color that can't come on top of these jobs has no say in their tail.
        needed = set(self._starts)
        for color in sorted(shapes):
            if color in needed:
                needed.update(color + lift.by for lift in shapes[color].lifts if lift.rates.any())
        self._shapes = {color: _without_idle_lifts(shapes[color]) for color in sorted(needed, reverse=True)}

    def race(self, s: Rates) -> Array:
        """The chances that the job leaves before an exponential time, and after it.

        They are continued to s < 0, and are NaN where the transform is not finite.
        """
        is_tilted = bool((np.asarray(s).real < 0).any())
        try:
            folded = fold_colors(self._shapes, s, continued_return if is_tilted else first_return)
        except (SolveError, np.linalg.LinAlgError):
            if not is_tilted:
                raise
            return np.full((*np.shape(s), 2), np.nan)
        sooner = sum(folded[color].psi.sum(axis=-1) @ start for color, start in self._starts.items())
        later = sum(folded[color].leaked @ start for color, start in self._starts.items())
        return np.stack([sooner, later], axis=-1)

    def moments(self, degree: int) -> Array:
        """E[Tᵏ] for k = 0..degree, as a column."""
        stages = degree + 1

        def reached(rate: float) -> Array:
            folded = fold_colors(with_stages(self._shapes, stages, rate))
            ends = [start @ folded[color].psi[::stages] for color, start in self._starts.items()]
            return np.asarray(np.concatenate(ends).reshape(-1, stages).sum(axis=0)[:, None])

        fastest = max(shape.moves.max() for shape in set(self._shapes.values()))
        return raw_moments(reached, degree, fastest)


def _without_idle_lifts(shape: Shape) -> Shape:
    lifts = tuple(lift for lift in shape.lifts if lift.rates.any())
    return shape if len(lifts) == len(shape.lifts) else replace(shape, lifts=lifts)
