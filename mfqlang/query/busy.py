"""`busy.*` and `idle.duration` in an uncolored queue.

One quantity of a measure is its variable. Each other one is only compared with numbers, so a monitor that
follows the path can say in which of its cells a period ends.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from mfqlang.elaborate.grid import Grid
from mfqlang.elaborate.measures import Measure, Quantity
from mfqlang.elaborate.scalars import Array
from mfqlang.elaborate.site import Site
from mfqlang.query.analysis import LevelAnalysis
from mfqlang.query.cells import Cells, Window, cells_of, column_grid, positive_layout
from mfqlang.query.durations import duration_statistic
from mfqlang.query.layout import Layout, Measured, Weights
from mfqlang.query.passage import episode_duration
from mfqlang.query.period_laws import CountWeights, SpellWeights, TallyWeights, WindowWeights
from mfqlang.query.population import Single, statistic
from mfqlang.query.transforms import Solves
from mfqlang.solve import monitors
from mfqlang.solve.blocks import Edges, SolveError, System
from mfqlang.solve.edit import with_thresholds
from mfqlang.solve.episode import Episode
from mfqlang.solve.periods import busy_episode, busy_starts, idle_tally
from mfqlang.solve.spells import Spells
from mfqlang.solve.tags import kron_edges, stage_moments

# Those that a monitor can follow come last, so that another is chosen as the variable.
_ORDER = ("duration", "lost", "full_time", "overflows", "peaks", "peak", "valley")
_FOLLOWED = _ORDER[3:]
_AT_CAPACITY = ("lost", "full_time", "overflows")
_MOST_TAGGED_PHASES = 4000
_SIMULATE = "`mfqc simulate` can estimate it"


def _kind(quantity: Quantity) -> str:
    return quantity.name.split(".")[1]


def no_periods(site: Site) -> Exception:
    return site.error(
        "there are no busy periods in the long run: the level never leaves 0, or never comes back to it"
    )


def _refuse_meaningless(analysis: LevelAnalysis, measure: Measure) -> None:
    table, site = analysis.table, measure.site
    size, support = table.environment.size, analysis.recurrent
    returning = analysis.compiled.returns_at_once & support.at[:, :size]
    is_brownian = (analysis.flows.variance[1::2] > 0) & support.inside[: table.row_count // 2, :size]
    kinds = set(map(_kind, measure.quantities))
    if returning[0].any():
        raise site.error(
            "Brownian motion that reflects at 0 has infinitely many busy periods in any time, so they have no law",
            "ask about `time_to(0)` from a `start level`",
        )
    if kinds & {"peaks", "valley"} and is_brownian.any():
        raise site.error(
            "a Brownian path has infinitely many peaks and valleys", "`busy.peak` is its highest level"
        )
    if kinds & set(_AT_CAPACITY):
        if not analysis.compiled.system.is_bounded:
            raise site.error(
                "a queue without a `capacity` is never full",
                "`busy.peak > x` asks whether the level passes x",
            )
        if returning[-1].any():
            raise site.error(
                "Brownian motion that reflects at the capacity has infinitely many spells there",
                "use `loss_ratio`",
            )


def _variable(measure: Measure) -> tuple[Quantity, list[Quantity]]:
    used = [term for term in (measure.subject, measure.given) if term]
    smooth = [
        quantity for quantity in measure.quantities if any(quantity.key in term.smooth for term in used)
    ]
    main, *others = sorted(
        measure.quantities, key=lambda q: (q not in smooth, _ORDER.index(_kind(q)), q.argument or 0)
    )
    spells = {main.argument}
    for other in others:
        is_other_spell = main.argument and other.argument and other.argument not in spells
        spells.add(other.argument)
        if other in smooth or not (_kind(other) in _FOLLOWED or is_other_spell):
            hint = "`busy.overflows > 0` can stand for `busy.lost > 0`; otherwise " * (
                _kind(other) in _AT_CAPACITY
            )
            raise measure.site.error(
                f"there is no exact method for this joint law of `{main}` and `{other}`", hint + _SIMULATE
            )
    return main, sorted(others, key=lambda q: (q.argument is None, q.argument or 0))


def busy_answer(analysis: LevelAnalysis, measure: Measure) -> tuple[str, str, Callable[[], float]]:
    _refuse_meaningless(analysis, measure)
    main, rest = _variable(measure)
    is_discrete = analysis.compiled.system.is_discrete

    def is_whole(quantity: Quantity) -> bool:
        return _kind(quantity) in ("overflows", "peaks") or (
            is_discrete and _kind(quantity) in ("lost", "peak", "valley")
        )

    others = [cells_of(quantity, measure, is_whole(quantity)) for quantity in rest]

    def answer() -> float:
        key = tuple((cells.quantity, cells.low.tobytes()) for cells in others)
        periods = analysis.kept(("periods", key), lambda: _Periods(analysis, others, measure.site))
        columns = column_grid(others) if others else Grid({})
        if main.name == "busy.duration":
            duration = analysis.kept(
                (main, key), lambda: episode_duration(periods.episode(), analysis.frequency)
            )
            return duration_statistic(duration, main.key, columns, measure)
        layout = positive_layout(main.key, columns, is_whole(main))
        if _kind(main) in ("peak", "valley"):
            levels = analysis.layout(measure)
            layout = Layout(main.key, levels.low, levels.high, columns, is_discrete)
        return statistic(Single(layout, analysis.kept((main, key), lambda: periods.weights(main))), measure)

    solves = {"duration": "57 or more", "peak": "one for each level", "valley": "one for each level"}
    return (
        "busy period",
        "1 shared + " + solves.get(_kind(main), "1") * (main.name != "idle.duration"),
        answer,
    )


class _Periods:
    def __init__(self, analysis: LevelAnalysis, others: Sequence[Cells], site: Site) -> None:
        self._compiled, self._system = analysis.compiled, analysis.compiled.system
        self._followed = [cells for cells in others if cells.quantity.argument is None]
        self._other_spells = [cells for cells in others if cells.quantity.argument is not None]
        self._law = analysis.stationary.law
        starts = busy_starts(self._law)
        if not starts.sum() > 0:
            raise no_periods(site)
        self._starts = starts / starts.sum()

    def _monitor(self, cells: Cells | Window, system: System) -> monitors.Monitor:
        kind = _kind(cells.quantity)
        if kind in ("peak", "valley"):
            levels = np.array([threshold.level for threshold in system.thresholds])
            gaps = np.diff(levels, append=2 * levels[-1] + 2)
            inside = np.where(
                (gaps > 1) | (not system.is_discrete),
                levels + (1 if system.is_discrete else gaps / 2),
                levels,
            )
            bands = cells.holding(np.column_stack([levels, inside]).ravel())
            return (monitors.highest if kind == "peak" else monitors.lowest_valley)(bands, len(cells.low))
        most = int(cells.low[-1]) + 1
        self._refuse_too_many_tags(2 * most)
        mark = monitors.counting_to(most)
        monitor = (
            monitors.peak_counter(mark)
            if kind == "peaks"
            else monitors.spell_counter(mark, 2 * len(system.stretches))
        )
        return monitors.Monitor(monitor.step, cells.holding(monitor.results * 1.0), len(cells.low))

    def _refuse_too_many_tags(self, tags: int) -> None:
        if tags * self._system.size > max(_MOST_TAGGED_PHASES, 8 * self._system.size):
            raise SolveError(
                "this joint law needs too many states; compare with smaller counts, or fewer quantities"
            )

    def episode(self, first: Window | monitors.Monitor | None = None) -> Episode:
        """Its outcomes are the first monitor's results, slowest, and then the cells of the followed quantities."""
        followed: list[Cells | Window] = [*([first] if isinstance(first, Window) else []), *self._followed]
        cuts = [
            level
            for cells in followed
            if _kind(cells.quantity) in ("peak", "valley")
            for level in cells.low.tolist()
        ]
        system = with_thresholds(self._system, cuts)
        watching = [first] if isinstance(first, monitors.Monitor) else []
        watching += [self._monitor(cells, system) for cells in followed]
        self._refuse_too_many_tags(int(np.prod([len(monitor.results) for monitor in watching])))
        return busy_episode(system, self._starts, monitors.combined(watching))

    @cached_property
    def _spells(self) -> Spells:
        episode, spill = self.episode(), self._compiled.spill
        tags = episode.system.size // self._system.size
        cut_off: Edges = self._compiled.cut_off
        return Spells(
            episode, kron_edges(cut_off, np.eye(tags)) if self._system.is_discrete else spill.repeat(tags)
        )

    def weights(self, main: Quantity) -> Weights:
        kind = _kind(main)
        if main.name == "idle.duration":
            tally, start, at_once = idle_tally(self._system, self._starts)
            return TallyWeights(tally, start, np.array([at_once]))
        if main.argument:
            return SpellWeights(self._spells, int(main.argument), kind, self._other_spells)
        if kind in _AT_CAPACITY:
            return TallyWeights(
                self._spells.total(kind), self._spells.start, self._spells.missed, int(kind == "overflows")
            )
        return self._peak_count() if kind == "peaks" else self._extreme(main)

    def _extreme(self, main: Quantity) -> Weights:
        is_whole = self._system.is_discrete

        def window(low: float, high: float) -> Measured:
            return Measured(self.episode(Window(main, low, high)).total.reshape(3, -1)[1])

        edges = np.append(self._compiled.levels, np.inf)
        moments = [
            self._law.moments(k, edges[k], edges[k + 1], 1).sum(axis=1)
            for k in range(len(self._system.stretches))
        ]
        mass, distance = np.sum(moments, axis=0) if moments else (1.0, 1.0)
        return WindowWeights(window, is_whole, distance / mass if distance > 0 else 1.0)

    def _peak_count(self) -> Weights:
        def by_count(mark: Array) -> Array:
            return self.episode(monitors.peak_counter(mark)).total.reshape(len(mark), -1)

        def binomial(degree: int) -> Array:
            shift = monitors.counting_to(degree)
            return stage_moments(
                lambda chance: by_count((1 - chance) * np.eye(degree + 1) + chance * shift), degree, 1.0
            )

        generating = Solves(lambda z: by_count(np.array([[z]]))[0], 2 * self._system.size)
        most_capped = max(1, 200 // self._system.size // 4 ** len(self._followed))
        return CountWeights(
            lambda most: by_count(monitors.counting_to(most)), most_capped, generating, binomial
        )
