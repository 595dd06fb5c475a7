"""Fits a Markovian arrival process to the times of events, and judges it by a queue that those times feed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mfqlang.fitting.arrivals import gaps as measured
from mfqlang.fitting.arrivals import station, text
from mfqlang.fitting.arrivals.process import Process
from mfqlang.fitting.arrivals.renewal import renewal_gap
from mfqlang.fitting.arrivals.search import dependent_process
from mfqlang.fitting.arrivals.slow import find_cycle
from mfqlang.fitting.findings import Findings, Statistic, Trial
from mfqlang.fitting.sizes.sample import NEGLIGIBLE, Array
from mfqlang.solve.threads import one_blas_thread

_USUAL_STATES, _MOST_STATES = 64, 200
_LEAST_SHOWN, _MOST_SHOWN = 1e-5, 0.3
# Lags and windows, in gaps. Each is shown if the data hold it so many times over.
_SCALES, _LEAST_WINDOWS = (1, 10, 100, 1000, 10_000), 15
# Gaps with a smaller standard deviation are equal, but for the rounding of the times.
_EVEN = 1e-3
# The two halves of the data are worth a caution if their rates differ by this factor, and each has so many gaps.
_NOTABLE_TREND, _LEAST_HALF = 1.5, 200


@one_blas_thread()
def fit_arrivals(times: Array, name: str, states: int | None) -> Findings:
    """`times` are finite, sorted, and not all equal. The source has their rate, and at most `states` states."""
    mean_gap = float(times[-1] - times[0]) / (len(times) - 1)
    given = np.diff(times) / mean_gap
    tick = measured.clock_tick(given)
    gaps = given if tick is None else measured.spread_over_ticks(given, tick)
    replay = station.replay(gaps)
    most_states = min(states or _USUAL_STATES, _MOST_STATES)
    if most_states > 1 and measured.are_dependent(gaps):
        fitted = dependent_process(gaps, replay, most_states)
    else:
        fitted = Process.renewal(renewal_gap(gaps, most_states))
    written = text.as_written(fitted, mean_gap)
    process = replace(written, gap=replace(written.gap, means=written.gap.means / mean_gap))
    return Findings(
        definition=text.definition(written, name, len(times)),
        summary=text.described(process),
        states=process.gap.states,
        statistics=_statistics(gaps, process, mean_gap),
        queue="Each event brings a job to one server with exponential service. The buffer is the number of jobs that fit, "
        "with the one in service, and the loss is the share of jobs that find it full.",
        trials=_trials(replay, process),
        cautions=_spacing_cautions(given, tick, mean_gap) + _trend_cautions(gaps, mean_gap),
    )


def _statistics(gaps: Array, process: Process, mean_gap: float) -> tuple[Statistic, ...]:
    gap = process.gap
    spread = (gap.second_moment - gap.mean**2) ** 0.5
    scales = [scale for scale in _SCALES if scale * _LEAST_WINDOWS <= len(gaps)]
    return (
        Statistic("arrival rate", 1 / mean_gap, 1 / (gap.mean * mean_gap)),
        Statistic("standard deviation of gaps", float(gaps.std()) * mean_gap, spread * mean_gap),
        *(
            Statistic(
                "autocorrelation of gaps",
                measured.autocorrelation(gaps, lag),
                process.autocorrelation(lag),
                lag,
            )
            for lag in scales
            if gaps.std() > _EVEN
        ),
        *(
            Statistic(
                f"index of dispersion over {window * mean_gap:.3g}",
                measured.dispersion(gaps, window),
                process.dispersion(window),
            )
            for window in scales
        ),
    )


def _trials(replay: station.Replay, process: Process) -> tuple[Trial, ...]:
    modelled = station.process_losses(process, replay.losses.shape[1])
    trials = []
    for load, losses, models, floors in zip(
        station.LOADS, replay.losses, modelled, replay.floors, strict=True
    ):
        # Where the replay loses next to nothing, the size of a spell of losses is known only from smaller rooms.
        floors = np.maximum.accumulate(floors)
        trials += [
            Trial("loss", float(load), 2.0**column, float(data), float(model), float(floor))
            for column, (data, model, floor) in enumerate(zip(losses, models, floors, strict=True))
            if min(data, model) <= _MOST_SHOWN and (data >= _LEAST_SHOWN or model > floor)
        ]
    return tuple(trials)


def _spacing_cautions(gaps: Array, tick: float | None, mean_gap: float) -> tuple[str, ...]:
    ties = f"{int((gaps == 0).sum()):,} of the {len(gaps) + 1:,} times equal the one before"
    if tick is not None:
        return (
            f"{ties}, and the clock seems to tick every {tick * mean_gap:.3g}; the events were spread at random over their "
            "ticks, for the fit and for the trials, so if they really come in batches, a small buffer will lose more",
        )
    if not gaps.all():
        return (
            f"{ties}; a source emits one event at a time, so they were fitted as about {NEGLIGIBLE:g} of a mean gap apart",
        )
    if gaps.std() < _EVEN:
        return (
            "the events are equally spaced, which a chain can only come near, so its queues are longer than the data's; "
            f"`Renewal({mean_gap:.6g})` from std.arrivals has fixed gaps",
        )
    return ()


def _trend_cautions(gaps: Array, mean_gap: float) -> tuple[str, ...]:
    if gaps.std() > _EVEN and (period := find_cycle(gaps)):
        return (
            f"the rate of the events has a cycle of about {period * mean_gap:.3g}, and a chain can't keep time; "
            "it will overstate the loss of a buffer that holds the whole peak of a cycle",
        )
    half = len(gaps) // 2
    early, late = float(gaps[:half].mean()), float(gaps[half:].mean())
    if half >= _LEAST_HALF and max(early, late) > _NOTABLE_TREND * min(early, late):
        return (
            f"the mean gap is {early * mean_gap:.3g} in the first half of the events and {late * mean_gap:.3g} in the second; "
            "the data may be too short to show the long run, or have a trend, which no chain follows",
        )
    return ()
