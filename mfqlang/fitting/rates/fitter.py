"""From measured rates to a source, with the figures that judge it. docs/theory/fitting-rates.md has the method."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from math import ceil, log2, log10

import numpy as np

from mfqlang.fitting.findings import Findings, Statistic, Trial
from mfqlang.fitting.rates.chain import Chain
from mfqlang.fitting.rates.replay import LOSS, UNMET, Replayed, replayed, telling_queues
from mfqlang.fitting.rates.search import best_chain, best_cycles
from mfqlang.fitting.rates.tunable import all_shares
from mfqlang.fitting.rates.writing import Writer
from mfqlang.progress import tracked
from mfqlang.solve.blocks import Array
from mfqlang.solve.threads import one_blas_thread

# Without a bound from the user. A source without a cycle may be taken several times over, so it stays small.
USUAL_STATES, USUAL_STATES_WITH_A_CYCLE = 14, 400
# A larger model would take many seconds for each answer.
_MOST_STATES = 1000
_MEASURES = {LOSS: "loss", UNMET: "unmet"}
# The drains of the report, as parts of the way from the mean to the furthest drain of the tuning.
_WAYS_SHOWN, _BUFFERS_SHOWN = (0.08, 0.2, 0.35, 0.55, 0.85), 6
# A lag is shown if the data are this many times as long.
_SPANS_OF_A_LAG = 10
# The data look cyclic if their autocorrelation climbs back by this much after its first trough.
_CLEAR_CYCLE = 0.4
_WARNED_FACTOR = 2
_QUEUE = (
    "The rate feeds a buffer with a constant drain, and the load is the mean rate over that drain. `loss` is the share"
    " of the inflow that overflows, and `unmet` the share of the drain that finds the buffer empty."
)


def fit_rates(values: Array, step: float, period: float | None, name: str, states: int | None) -> Findings:
    mean = float(values.mean())
    values, cycle = values / mean, round(period / step) if period else 0
    writer = Writer(name, step, mean, float(values.std()))
    with one_blas_thread(), np.errstate(all="ignore"):
        queues = telling_queues(values, parts=2 if cycle else 1)
        if cycle and states != 1:
            model, shares = best_cycles(
                values, cycle, queues, min(states or USUAL_STATES_WITH_A_CYCLE, _MOST_STATES)
            )
            text, chain = writer.cycles(model)
            summary = "a source with a cycle"
        else:
            constant = Chain(np.zeros((1, 1)), np.ones(1))
            text, chain = writer.chain(
                constant if states == 1 else best_chain(values, queues, states or USUAL_STATES)
            )
            shares, summary = all_shares(chain, queues), "a Markov source"
        covariances = _covariances(values)
        cautions = [*_misses(queues, shares, writer), *([] if cycle else _missed_cycle(covariances, step))]
        statistics = tuple(_statistics(covariances, chain, cycle, writer))
        trials = tuple(_trials(values, queues, chain, mean * step))
    return Findings(text, summary, len(chain.rates), statistics, _QUEUE, trials, tuple(cautions))


def _covariances(values: Array) -> Array:
    """At each lag that is short enough to be shown."""
    from scipy import fft

    size = fft.next_fast_len(2 * len(values), real=True)
    power = np.abs(fft.rfft(values - 1, size)) ** 2
    return np.asarray(fft.irfft(power, size)[: max(len(values) // _SPANS_OF_A_LAG, 1) + 1] / len(values))


def _statistics(covariances: Array, chain: Chain, cycle: int, writer: Writer) -> Iterator[Statistic]:
    wanted = [1, cycle // 4, cycle // 2, cycle, 7 * cycle] if cycle else [1, 3, 10, 30, 100, 1000, 10_000]
    lags = sorted({lag for lag in wanted if 0 < lag < len(covariances)})
    variance, *own = chain.covariances([0, *lags]).tolist()
    yield Statistic("mean", writer.mean, writer.mean * float(chain.mean))
    yield Statistic("standard deviation", writer.mean * writer.spread, writer.mean * max(variance, 0) ** 0.5)
    for lag, covariance in zip(lags, own, strict=True):
        correlation = covariance / variance if len(chain.rates) > 1 else 0.0
        yield Statistic(
            "autocorrelation", float(covariances[lag] / covariances[0]), correlation, lag * writer.step
        )


def _trials(values: Array, queues: Sequence[Replayed], chain: Chain, unit: float) -> Iterator[Trial]:
    """At round loads and buffers, which are not those that the model was tuned on."""
    plans = []
    for side in _MEASURES:
        own = [queue for queue in queues if queue.side == side]
        buffers = np.concatenate([queue.buffers for queue in own])
        largest = float(buffers.max()) / 2
        doublings = max(ceil(log2(largest / np.quantile(buffers, 0.1)) / _BUFFERS_SHOWN), 1)
        factors = 2.0 ** (doublings * np.arange(_BUFFERS_SHOWN))
        buffers = _round_buffer(largest / factors[-1] * unit) * factors / unit
        reach = max((queue.drain - 1 for queue in own), key=abs)
        plans += [(side, _round_load(1 / (1 + way * reach)), buffers) for way in _WAYS_SHOWN]
    for side, load, buffers in tracked(sorted(plans, key=lambda plan: plan[1]), len(plans), "checks"):
        queue = replayed(values, side, 1 / load, buffers)
        for buffer, data, model, floor in zip(
            buffers, queue.shares, chain.shares(queue), queue.floors, strict=True
        ):
            yield Trial(
                _MEASURES[side], load, float(f"{buffer * unit:.12g}"), float(data), float(model), float(floor)
            )


def _round_buffer(buffer: float) -> float:
    """A power of 2, so that its doubles are familiar. A small one is a power of 10 times that."""
    decade = 10.0 ** min(ceil(log10(buffer)), 0)
    return decade * 2.0 ** round(log2(buffer / decade))


def _round_load(load: float) -> float:
    """With two digits, or more if it is near 1."""
    return float(f"{load:.{max(2, 2 - int(np.floor(np.log10(abs(load - 1)))) - (load < 1))}g}")


def _misses(queues: Sequence[Replayed], shares: Array, writer: Writer) -> Iterator[str]:
    """The queues of the tuning are many more than the report shows."""
    misses = []
    places = [(queue, k) for queue in queues for k in range(len(queue.buffers))]
    for (queue, k), share in zip(places, shares, strict=True):
        data = queue.shares[k]
        is_near = data / _WARNED_FACTOR <= share <= data * _WARNED_FACTOR
        if queue.is_judged[k] and data > queue.floors[k] and not is_near:
            misses.append((min(share, data) / max(share, data), queue, k, share))
    if misses:
        _, queue, k, share = min(misses, key=lambda miss: miss[0])
        yield (
            f"of the {len(places)} queues that the model was tuned on, it misses {len(misses)} by more than a factor"
            f" of {_WARNED_FACTOR}. The worst is the {_MEASURES[queue.side]} share at a load of {1 / queue.drain:.3g}"
            f" and a buffer of {queue.buffers[k] * writer.mean * writer.step:.3g}: {share:.2g} for the data's"
            f" {queue.shares[k]:.2g}"
        )


def _missed_cycle(covariances: Array, step: float) -> Iterator[str]:
    climb = (covariances - np.minimum.accumulate(covariances)) / covariances[0]
    # Noise in the autocorrelation is about as large at every lag, so a cycle must also come again at twice its length.
    peaks = (
        np.flatnonzero(
            (climb[1:-1] >= climb[:-2]) & (climb[1:-1] > climb[2:]) & (climb[1:-1] > 0.8 * climb.max())
        )
        + 1
    )
    if len(peaks) and 2 * peaks[0] < len(climb) and min(climb[peaks[0]], climb[2 * peaks[0]]) > _CLEAR_CYCLE:
        yield f"the data seem to have a cycle of {peaks[0] * step:.6g}, which this model lacks; give that as the period"
