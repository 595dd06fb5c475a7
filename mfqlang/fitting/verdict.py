"""How far the model's queues are from the data's, in words."""

from __future__ import annotations

import math
from collections.abc import Sequence

from mfqlang.fitting.findings import Trial

WARNING_FACTOR = 2.0
# No data confirm a smaller share, and its digits would only widen the table.
_LEAST_SHOWN = 1e-9


def by_measure(trials: Sequence[Trial]) -> dict[str, dict[float, list[Trial]]]:
    """For each measure and each load, the trials from the smallest buffer up."""
    grids: dict[str, dict[float, list[Trial]]] = {trial.measure: {} for trial in trials}
    for trial in sorted(trials, key=lambda trial: (trial.load, trial.buffer)):
        grids[trial.measure].setdefault(trial.load, []).append(trial)
    return grids


def is_telling(trial: Trial) -> bool:
    """Two shares that are both below the floor say nothing about each other."""
    return max(trial.data, trial.model) > trial.floor


def factor(trial: Trial) -> float:
    low, high = sorted((trial.data, trial.model))
    return high / low if low > 0 else math.inf


def is_miss(trial: Trial) -> bool:
    return is_telling(trial) and factor(trial) > WARNING_FACTOR


def share_text(share: float) -> str:
    if 0 < share < _LEAST_SHOWN:
        return f"<{share_text(_LEAST_SHOWN)}".replace(".0", "")
    return f"{share:.1e}".replace("e-0", "e-").replace("e+00", "") if share > 0 else "0"


def figure_text(value: float, digits: int = 3) -> str:
    """Rounded, and without an exponent up to a million."""
    return f"{float(f'{value:.{digits}g}'):g}"


def buffer_text(buffer: float) -> str:
    """A round size is given whole, so that a user can repeat the trial."""
    return f"{buffer:g}" if float(f"{buffer:g}") == buffer else figure_text(buffer)


def agreement(trials: Sequence[Trial]) -> str:
    telling = [trial for trial in trials if is_telling(trial)]
    if not telling:
        return "The data are too few to judge the model by any queue."
    judged = f"{len(telling)} trials that the data can judge"
    if misses := sum(map(is_miss, telling)):
        return (
            f"Model and data differ by more than a factor of {WARNING_FACTOR:g} in {misses} of the {judged}."
        )
    worst = math.ceil(100 * max(map(factor, telling))) / 100
    return f"Model and data agree within a factor of {worst:g} in the {judged}."


def reach(trials: Sequence[Trial]) -> str:
    """Below which probability the model is on its own."""
    if not trials:
        return ""
    low, high = (share_text(bound(trial.floor for trial in trials)) for bound in (min, max))
    varying = "" if low == high else f", and in some trials nothing below {high}"
    return (
        f"The data can confirm no probability below {low}{varying}. Smaller answers rest on the model alone."
    )


def complaints(trials: Sequence[Trial]) -> list[tuple[str, str]]:
    """A message and a hint for each measure that the model has too low, and for each that it has too high."""
    if not any(map(is_telling, trials)):
        return [
            ("the data are too few to judge the model by any queue", "measure more before you rely on it")
        ]
    found = []
    for measure in by_measure(trials):
        own = [trial for trial in trials if trial.measure == measure and is_telling(trial)]
        for side, outcome in (("low", "too small"), ("high", "larger than it need be")):
            misses = [
                trial for trial in own if is_miss(trial) and (trial.model < trial.data) == (side == "low")
            ]
            if misses:
                worst = max(misses, key=lambda trial: (factor(trial), trial.model))
                message = (
                    f"the model's `{measure}` is too {side} by more than a factor of {WARNING_FACTOR:g} in "
                    f"{len(misses)} of {len(own)} trials; at load {figure_text(worst.load)} and buffer "
                    f"{buffer_text(worst.buffer)}, it is {share_text(worst.model)} and the data's is {share_text(worst.data)}"
                )
                found.append(
                    (
                        message,
                        f"near the trials that the report marks with `!`, a buffer sized by this model may be {outcome}",
                    )
                )
    return found
