"""Which queues the method for long chains of jump phases takes, and what it costs. This needs no SciPy."""

from __future__ import annotations

import numpy as np

from mfqlang.solve.blocks import System
from mfqlang.solve.cost import DOUBLE, FLOPS, STEP_SECONDS, Work, product_seconds
from mfqlang.solve.regimes.graph import Support

METHOD = "uniformization along the jump phases"
# With fewer jump phases, the kernel is as quick.
_FEWEST_JUMP_PHASES = 300
# Newton's method has the square of this many unknowns: the phases that move against the long jumps.
_MOST_OPPOSED = 16
# Each regime adds unknowns, and each unknown is one more row to walk.
_MOST_STATES, _MOST_REGIMES = 48, 8
# The phases must be sparse.
_MOST_RATES_PER_PHASE = 8
LONGEST_STRIDE = 256
# For the rows that one walk keeps.
MOST_KEPT_BYTES = 200e6
# A step is this many times slower than a dense product of its size.
_SLOWNESS = 10
# The kernel takes about this many products of its matrices, and a shorter time than this is not worth saving.
_KERNEL_PRODUCTS, _LEAST_SECONDS = 100, 0.5
# An unbounded regime is guessed to be walked for this many steps for each phase.
_STEPS_PER_PHASE = 30


def walk_seconds(products: float) -> float:
    return STEP_SECONDS / 2 + _SLOWNESS * products / FLOPS


def most_seconds(size: int) -> float:
    """By now the kernel, whose windows cost little each, would have paid for itself."""
    return _LEAST_SECONDS + _KERNEL_PRODUCTS * float(product_seconds(size))


def most_steps(size: int) -> int:
    """Past this, the kernel is quicker, or rounding reaches the tenth digit."""
    return min(max(10 * size**2, 300_000), 2_000_000)


def long_direction(system: System, support: Support) -> int:
    """1 if the many phases rise, -1 if they fall, and 0 if the method does not apply."""
    if (
        system.is_discrete
        or system.size < _FEWEST_JUMP_PHASES
        or not 0 < len(system.regimes) <= _MOST_REGIMES
    ):
        return 0
    is_state = system.regimes[0].clock > 0
    occurs = np.asarray(support.nodes.any(axis=(0, 1)))
    if (occurs & is_state).sum() > _MOST_STATES or (occurs & ~is_state).sum() < _FEWEST_JUMP_PHASES:
        return 0
    if any(threshold.settle is not None for threshold in system.thresholds):
        return 0
    counts = []
    for dynamics, inside in zip(system.regimes, support.inside, strict=False):
        if dynamics.variance.any() or len(dynamics.rates.origin) > _MOST_RATES_PER_PHASE * system.size:
            return 0
        counts.append([(dynamics.drift[inside] > 0).sum(), (dynamics.drift[inside] < 0).sum()])
    rising, falling = np.max(counts, axis=0)
    if np.min(counts) == 0 or min(rising, falling) > _MOST_OPPOSED:
        return 0
    return 1 if rising > falling else -1


def jump_work(system: System, support: Support) -> Work:
    """Each regime walks a row for each unknown up to it, and then three rows for the law."""
    size, direction, held, scratch, flops = system.size, long_direction(system, support), 0.0, 0.0, 0.0
    rows = 0
    for index, dynamics in enumerate(system.regimes):
        opposed = int((direction * dynamics.drift[support.inside[index]] < 0).sum())
        rows += 3 * opposed
        width, rate = system.width(index), dynamics.rates.row_sums(size).max()
        steps = min(rate * width if width < np.inf else _STEPS_PER_PHASE * size, most_steps(size))
        each_row = DOUBLE * size * (steps + 4 * LONGEST_STRIDE**2) / LONGEST_STRIDE
        held += min(3 * each_row, MOST_KEPT_BYTES) + DOUBLE * size * LONGEST_STRIDE * 2 * min(opposed, 4)
        scratch = max(scratch, min(rows * each_row, MOST_KEPT_BYTES) + 4 * DOUBLE * size * opposed**3)
        flops += size * (steps * (rows + 3) * opposed + LONGEST_STRIDE**2 + 20 * opposed**4)
    return Work(held, scratch, walk_seconds(flops), phases=size)
