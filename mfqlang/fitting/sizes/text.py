"""Rounding that keeps the mean, and the definition of a law in the language."""

from __future__ import annotations

import numpy as np

from mfqlang.fitting.sizes.erlangs import Erlangs
from mfqlang.fitting.sizes.sample import Array

_SHORT_DIGITS, _FULL_DIGITS = 4, 14
_PER_LINE = 8


def spelled(number: float, digits: int = _FULL_DIGITS) -> str:
    return f"{number:.{digits}g}".replace("e+", "e").replace("e0", "e").replace("e-0", "e-")


def listed(numbers: Array) -> str:
    return f"[{', '.join(map(spelled, numbers))}]"


def assigned(name: str, numbers: Array) -> list[str]:
    """The lines of a `let`. A long list takes several."""
    if len(numbers) <= _PER_LINE:
        return [f"let {name} = {listed(numbers)}"]
    rows = (numbers[start : start + _PER_LINE] for start in range(0, len(numbers), _PER_LINE))
    return [f"let {name} = [", *(f"  {', '.join(map(spelled, row))}," for row in rows), "]"]


def short(number: float) -> float:
    return float(spelled(number, _SHORT_DIGITS))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _rounded(numbers: Array, total: float, weights: Array) -> Array:
    """Short numbers, but for the weightiest, which keeps the weighted sum."""
    rounded = np.array([short(number) for number in numbers])
    long = np.argmax(weights * numbers)
    rounded[long] = 0
    rounded[long] = float(spelled((total - weights @ rounded) / weights[long]))
    return rounded


def rounded_shares(shares: Array) -> Array:
    return _rounded(shares, 1.0, np.ones(len(shares)))


def rounded_means(law: Erlangs, mean: float) -> Array:
    """The branches' means in the data's units, such that the law has this mean."""
    return _rounded(law.means * (mean / law.mean), mean, law.shares)


def as_written(law: Erlangs, mean: float) -> Erlangs:
    order = np.argsort(law.means)
    law = Erlangs(rounded_shares(law.shares[order]), law.stages[order], law.means[order])
    return Erlangs(law.shares, law.stages, rounded_means(law, mean))


def described(law: Erlangs) -> str:
    exponential = law.states == len(law.stages)
    if len(law.stages) == 1:
        return "an exponential law" if exponential else f"an Erlang law of {law.states} stages"
    return f"a mixture of {len(law.stages)} {'exponential' if exponential else 'Erlang'} laws"


def definition(law: Erlangs, name: str, size: int) -> str:
    branches = [
        f"Exp(mean = {spelled(mean)})" if stages == 1 else f"Erlang({stages}, mean = {spelled(mean)})"
        for stages, mean in zip(law.stages, law.means, strict=True)
    ]
    lines = [
        f"# A phase-type law of {counted(law.states, 'state')}, with the mean of the {size:,} values that it was fitted to."
    ]
    if len(branches) == 1:
        lines.append(f"let {name} = {branches[0]}")
    else:
        lines += [
            "# The first list holds the chance of each law in the second.",
            f"let {name} = Mixture(",
            f"  {listed(law.shares)},",
            "  [",
            *(f"    {branch}," for branch in branches),
            "  ]",
            ")",
        ]
    return "\n".join(lines) + "\n"
