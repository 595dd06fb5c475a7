"""Fits a phase-type law to sizes or durations, and judges it by a queue with Poisson jobs of those sizes."""

from __future__ import annotations

import numpy as np

from mfqlang.fitting.findings import Findings, Statistic, Trial
from mfqlang.fitting.sizes import dam, text
from mfqlang.fitting.sizes.erlangs import Erlangs
from mfqlang.fitting.sizes.sample import NEGLIGIBLE, Array, Sample
from mfqlang.fitting.sizes.search import Errors, smallest_law
from mfqlang.solve.threads import one_blas_thread

_USUAL_STATES, _MOST_STATES = 100, 200
_MOST_BUFFERS = 24
# The fit aims at every loss down to the first of these, and the trials show those between the other two.
_LEAST_AIMED, _LEAST_SHOWN, _MOST_SHOWN = 3e-4, 1e-5, 0.3
# A tolerance is a relative error, plus a multiple of 1 / sqrt(n), so that a small sample's noise buys no states.
_LOSS_TOLERANCE, _LOSS_NOISE = 0.05, 5.0
_WAIT_TOLERANCE, _WAIT_NOISE = 0.01, 1.0
# A loss at the floor may miss by this much more. The floor is at least the work of so many mean jobs.
_FLOOR_TOLERANCE, _LEAST_JOBS = 0.12, 3.0
_QUANTILES = {"10% quantile": 0.1, "median": 0.5, "90% quantile": 0.9, "99% quantile": 0.99}
# A correlation is worth a caution if it passes this, and also so many standard errors.
_NOTABLE_CORRELATION, _STANDARD_ERRORS = 0.05, 4.0
_NOTABLE_SHARE_OF_SQUARES = 0.25
_NOTABLE_WAIT_ERROR = 0.1


@one_blas_thread()
def fit_law(values: Array, name: str, states: int | None) -> Findings:
    """`values` are finite, not negative, and not all 0. The law has their mean, and at most `states` states."""
    largest = float(values.max())
    mean = float(np.mean(values / largest)) * largest
    sample = Sample(values / mean)
    losses = dam.sample_losses(sample, _MOST_BUFFERS)
    losses = losses[:, : max(1, int((losses[-1] >= _LEAST_SHOWN).sum()))]
    most_states = min(states or _USUAL_STATES, _MOST_STATES)
    written = text.as_written(smallest_law(sample, _queue_errors(sample, losses), most_states), mean)
    law = Erlangs(written.shares, written.stages, written.means / mean)
    return Findings(
        definition=text.definition(written, name, sample.size),
        summary=text.described(law),
        states=law.states,
        statistics=_statistics(sample, law, mean),
        queue="Jobs of these sizes arrive at random (Poisson) at a buffer that drains at a constant rate. "
        "The loss is the share of their work that overflows.",
        trials=_trials(sample, law, losses, mean),
        cautions=_cautions(values / mean, sample, law),
    )


def _floor(sample: Sample) -> float:
    """One more job like the largest could add its share of all the work to any loss."""
    return max(float(sample.values[-1]), _LEAST_JOBS) / sample.size


def _queue_errors(sample: Sample, losses: Array) -> Errors:
    """The losses, and the second moment, to which the mean wait of M/G/1 is proportional."""
    losses = losses[:, : max(1, int((losses[-1] >= _LEAST_AIMED).sum()))]
    aimed = losses >= _LEAST_AIMED
    noise = sample.size**-0.5
    near_floor = np.minimum(np.sqrt(_floor(sample) / losses[aimed]), 1)
    tolerances = _LOSS_TOLERANCE + _LOSS_NOISE * noise + _FLOOR_TOLERANCE * near_floor

    def errors(law: Erlangs) -> Array:
        # The offset keeps a hopeless law's error finite, and its slope useful.
        offset = _LEAST_AIMED / 100
        ratios = (dam.law_losses(law, losses.shape[1])[aimed] + offset) / (losses[aimed] + offset)
        wait = np.log(law.second_moment / sample.second_moment) / (_WAIT_TOLERANCE + _WAIT_NOISE * noise)
        return np.append(np.log(ratios) / tolerances, wait)

    return errors


def _statistics(sample: Sample, law: Erlangs, mean: float) -> tuple[Statistic, ...]:
    spread = (law.second_moment - law.mean**2) ** 0.5
    figures = [("mean", 1.0, law.mean), ("standard deviation", float(sample.values.std()), spread)]
    figures += [
        (name, float(np.quantile(sample.values, p)), law.quantile(p)) for name, p in _QUANTILES.items()
    ]
    # By Pollaczek and Khinchine, the mean wait is ρ E X² / (2 (1 - ρ) E X).
    figures.append(("mean wait at load 0.5", sample.second_moment / 2, law.second_moment / 2))
    return tuple(Statistic(name, data * mean, model * mean) for name, data, model in figures)


def _trials(sample: Sample, law: Erlangs, losses: Array, mean: float) -> tuple[Trial, ...]:
    count = losses.shape[1]
    modelled = dam.law_losses(law, count)
    floor = _floor(sample)
    return tuple(
        Trial("loss", float(load), float(buffer * mean), float(data), float(model), floor)
        for load, data_row, model_row in zip(dam.LOADS, losses, modelled, strict=True)
        for buffer, data, model in zip(dam.buffers(count), data_row, model_row, strict=True)
        if min(data, model) <= _MOST_SHOWN and (data >= _LEAST_SHOWN or model > floor)
    )


def _cautions(in_order: Array, sample: Sample, law: Erlangs) -> tuple[str, ...]:
    cautions = []
    if zeros := int((in_order == 0).sum()):
        cautions.append(
            f"{zeros:,} of the {sample.size:,} values are 0, which a phase-type law never is; "
            f"they were fitted as about {NEGLIGIBLE:g} of the mean"
        )
    centred = in_order - 1
    correlation = float(centred[1:] @ centred[:-1]) / max(float(centred @ centred), np.finfo(float).tiny)
    if abs(correlation) > max(_NOTABLE_CORRELATION, _STANDARD_ERRORS * sample.size**-0.5):
        cautions.append(
            f"successive values have a correlation of {correlation:.2f}, but draws from a law are independent, as are "
            "the jobs of the trials; if the order of the data is real, a queue that they feed will behave differently"
        )
    share = float(sample.values[-1] ** 2) / (sample.size * sample.second_moment)
    if share > _NOTABLE_SHARE_OF_SQUARES:
        cautions.append(
            f"the largest value alone makes up {share:.0%} of the mean wait in a queue with no limit; "
            "another sample could give quite another wait"
        )
    ratio = law.second_moment / sample.second_moment
    if abs(ratio - 1) > _NOTABLE_WAIT_ERROR:
        cautions.append(
            f"with {text.counted(law.states, 'state')}, the law gives {ratio:.3g} times the data's mean wait "
            "in a queue with Poisson jobs"
        )
    return tuple(cautions)
