"""An uncolored queue's periods, with tags for some quantities, as the law of one more."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from mfqlang.ir.measure import Quantity
from mfqlang.ir.scalars import Array
from mfqlang.ir.site import Site
from mfqlang.query.busy.accumulated import AccumulatedLaw, SpellLaw, Split, split
from mfqlang.query.busy.laws import CountLaw, SweptLaw, WindowLaw
from mfqlang.query.inversion.solves import Solves
from mfqlang.query.laws.analysis import LevelAnalysis
from mfqlang.query.statistics.cells import Cells, Window, kind_of
from mfqlang.query.statistics.joint import AT_CAPACITY, MARKED, is_followed
from mfqlang.query.statistics.layout import Law, Measured
from mfqlang.query.statistics.population import SMALLEST_RELIABLE
from mfqlang.solve.blocks import SolveError, System, threshold_zone
from mfqlang.solve.busy import monitors
from mfqlang.solve.busy.extremes import Extremes, can_sweep
from mfqlang.solve.busy.periods import busy_episode, busy_starts, chance_of_reaching, idle_time
from mfqlang.solve.busy.spells import Spells, marked_at_capacity, spill_with_tags
from mfqlang.solve.regimes.edit import with_thresholds
from mfqlang.solve.regimes.law import WORST_IMBALANCE
from mfqlang.solve.transient.episode import Episode
from mfqlang.solve.transient.tags import stage_moments

# Tags multiply the phases, and a solve costs their cube. A few tags are allowed however large the model is.
_MOST_TAGGED_PHASES, _FEW_TAGS = 4000, 8
# The phases up to which peaks are counted by tags: as the first choice, and for what is too rare otherwise.
_CHEAP_PHASES, _AFFORDABLE_PHASES = 200, 600


def no_periods(site: Site) -> Exception:
    return site.error(
        "there are no busy periods in the long run: the level never leaves 0, or never comes back to it"
    )


class Periods:
    """Each of the `others` is followed by a tag on the path, or accumulated over the spells at the capacity.

    `_starts` is the law of a period's first phase. `_marks`, of shape (phases, cells), reads the tags that were
    set at the capacity.
    """

    def __init__(self, analysis: LevelAnalysis, others: Sequence[Cells], site: Site) -> None:
        self._compiled, self._system = analysis.compiled, analysis.compiled.system
        is_discrete = self._system.is_discrete
        followed = [cells for cells in others if is_followed(cells, is_discrete)]
        self._accumulated = [cells for cells in others if cells not in followed]
        self._followed = [cells for cells in followed if kind_of(cells.quantity) not in MARKED]
        self._law = analysis.stationary.law
        starts = busy_starts(self._law)
        if not starts.sum() > SMALLEST_RELIABLE:
            occupied = self._compiled.occupied(analysis.recurrent)
            if occupied[0].any() and occupied[1:].any():
                raise site.error("busy periods begin too rarely for doubles to tell how they begin")
            raise no_periods(site)
        self._starts = starts / starts.sum()
        self._marks: Array = np.ones((len(starts), 1))
        self._spill = self._compiled.cut_off if is_discrete else self._compiled.spill
        for cells in followed:
            if kind_of(cells.quantity) in MARKED:
                self._mark(cells)

    def _mark(self, cells: Cells) -> None:
        """Gives each phase a tag for the cell of the loss so far, or of the time at the capacity."""
        most = int(cells.low[-1]) + 1
        self._refuse_too_many_tags(most + 1)
        counts = (
            self._spill if kind_of(cells.quantity) == "lost" else self._system.thresholds[-1].dynamics.clock
        )
        self._system, self._spill = marked_at_capacity(self._system, self._spill, counts, most)
        self._starts = np.kron(self._starts, np.eye(most + 1)[0])
        self._marks = np.kron(self._marks, np.eye(len(cells.low))[cells.holding(np.arange(most + 1.0))])

    def _monitor(self, cells: Cells | Window, system: System) -> monitors.Monitor:
        kind = kind_of(cells.quantity)
        if kind in ("peak", "valley"):
            levels = np.array([threshold.level for threshold in system.thresholds])
            gaps = np.diff(levels, append=2 * levels[-1] + 2)
            # A level inside each regime. Between neighbouring whole numbers there is none.
            steps = np.where(gaps > 1, 1, 0) if system.is_discrete else gaps / 2
            inside = levels + steps
            bands = cells.holding(np.column_stack([levels, inside]).ravel())
            return (monitors.highest if kind == "peak" else monitors.lowest_valley)(bands, len(cells.low))
        most = int(cells.low[-1]) + 1
        self._refuse_too_many_tags(2 * most)
        mark = monitors.counting_to(most)
        if kind == "peaks":
            monitor = monitors.peak_counter(mark)
        else:
            monitor = monitors.spell_counter(mark, threshold_zone(len(system.regimes)))
        return monitors.Monitor(monitor.step, cells.holding(monitor.results * 1.0), len(cells.low))

    def _refuse_too_many_tags(self, tags: int) -> None:
        if tags * self._system.size > max(_MOST_TAGGED_PHASES, _FEW_TAGS * self._system.size):
            raise SolveError(
                "this joint law needs too many states; compare with smaller counts, or fewer quantities"
            )

    def episode(self, first: Window | monitors.Monitor | None = None) -> Episode:
        """Its outcomes are the first monitor's results, slowest, and then the cells of the followed quantities."""
        followed: list[Cells | Window] = [*([first] if isinstance(first, Window) else []), *self._followed]
        cuts = [
            level
            for cells in followed
            if kind_of(cells.quantity) in ("peak", "valley")
            for level in cells.low.tolist()
        ]
        system = with_thresholds(self._system, cuts)
        watching = [first] if isinstance(first, monitors.Monitor) else []
        watching += [self._monitor(cells, system) for cells in followed]
        self._refuse_too_many_tags(int(np.prod([len(monitor.results) for monitor in watching])))
        episode = busy_episode(system, self._starts, monitors.combined(watching), self._marks)
        # Only a monitor that is given may weigh paths by less than 1.
        if not isinstance(first, monitors.Monitor) and not episode.never < WORST_IMBALANCE:
            raise SolveError("the solution fails its own check of total mass")
        return episode

    @cached_property
    def _spells(self) -> Spells:
        episode = self.episode()
        return Spells(episode, spill_with_tags(self._spill, episode.system.size // self._system.size))

    def law_of(self, main: Quantity) -> Law:
        """For any quantity but `busy.duration`, whose law comes from `episode`."""
        kind = kind_of(main)
        if main.name == "idle.duration":
            accumulation, start, at_once = idle_time(self._system, self._starts)
            return AccumulatedLaw(Split(accumulation), start, np.array([at_once]))
        if main.argument:
            return SpellLaw(self._spells, int(main.argument), kind, self._accumulated)
        if kind in AT_CAPACITY:
            total = split(self._spells, self._spells.total(kind), next(iter(self._accumulated), None))
            # The first spell is not among those that are counted from it.
            offset = 1 if kind == "overflows" else 0
            return AccumulatedLaw(total, self._spells.start, self._spells.missed, offset)
        return self._peak_count() if kind == "peaks" else self._extreme(main)

    def _extreme(self, main: Quantity) -> Law:
        """The peak or the valley. A window can take one solve, whose outcomes are before it, in it and past it."""
        is_whole = self._system.is_discrete

        def window(low: float, high: float) -> Measured:
            return Measured(self.episode(Window(main, low, high)).total.reshape(3, -1)[1])

        edges = np.append(self._compiled.levels, np.inf)
        moments = [
            self._law.moments(k, edges[k], edges[k + 1], 1).sum(axis=1)
            for k in range(len(self._system.regimes))
        ]
        mass, distance = np.sum(moments, axis=0) if moments else (1.0, 1.0)
        scale, is_peak = distance / mass if distance > 0 else 1.0, kind_of(main) == "peak"
        is_alone = not self._followed and self._system is self._compiled.system
        if is_alone and can_sweep(self._system):
            return SweptLaw(window, scale, partial(self._extremes.beyond, is_peak), self._compiled.levels)
        reaching = partial(chance_of_reaching, self._system, self._starts) if is_alone and is_peak else None
        return WindowLaw(window, is_whole, scale, reaching)

    @cached_property
    def _extremes(self) -> Extremes:
        return Extremes(self._system, self._starts)

    def _peak_count(self) -> Law:
        def by_count(mark: Array) -> Array:
            return self.episode(monitors.peak_counter(mark)).total.reshape(len(mark), -1)

        def binomial(first: int, degree: int) -> Array:
            return stage_moments(
                lambda chance: by_count(monitors.counting_past(first, degree, chance))[first:], degree, 1.0
            )

        generating = Solves(
            lambda points: np.vstack([by_count(np.array([[z]])) for z in points]), 2 * self._system.size
        )
        cost = self._system.size * 4 ** len(self._followed)
        cheap, affordable = (max(1, phases // cost) for phases in (_CHEAP_PHASES, _AFFORDABLE_PHASES))
        return CountLaw(
            lambda most: by_count(monitors.counting_to(most)), cheap, affordable, generating, binomial
        )
