"""What a solve will take, from the sizes of its blocks alone.

Each formula counts the dense matrices that its solver holds, and the operations of their products.
`benchmarks/estimates.py` compares them with measurements.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mfqlang.solve.blocks import Array, Dynamics, Exit, System
from mfqlang.solve.colored.stack import Stack
from mfqlang.solve.regimes import assembly, shelf
from mfqlang.solve.regimes.graph import Support

DOUBLE = 8  # bytes
# One core of a current machine, and the Python around one step of a solver.
FLOPS, STEP_SECONDS = 3e10, 6e-5
# A product of matrices of this size runs at half of that speed.
_HALF_SPEED_SIZE = 100
# The Python objects that one step leaves behind.
_STEP_BYTES = 400
# An unbounded ladder ends where exp(-x) underflows.
_UNDERFLOW = 700
# Its tail is guessed to decay over this many times the distance between two changes of phase.
_DECAY_LENGTH = 8
# The guess for a discrete one is 2¹² levels, where a tail that falls by a sixth at each level underflows.
_UNBOUNDED_DISCRETE_HEIGHT = 12
# For each entry of a sparse matrix, with its share of the LU factors.
_SPARSE_ENTRY_BYTES = 50.0
# Ψ usually repeats within this many equal colors, and then the rest cost nothing.
_COLORS_TO_REPEAT = 100


class Cost(NamedTuple):
    """The peak of memory, the time on one core, and what makes them so large, in the user's words."""

    bytes: float = 0.0
    seconds: float = 0.0
    cause: str = ""


class Work(NamedTuple):
    """One solve in real numbers. It leaves `held` bytes in use, and needs `scratch` more while it runs."""

    held: float = 0.0
    scratch: float = 0.0
    arithmetic: float = 0.0
    overhead: float = 0.0
    phases: int = 0
    height: int = 0

    @property
    def peak(self) -> float:
        return self.held + self.scratch

    @property
    def seconds(self) -> float:
        return self.arithmetic + self.overhead

    def in_complex_numbers(self) -> Work:
        """A complex number takes twice the room, and a complex product about three times as long."""
        return self._replace(held=2 * self.held, scratch=2 * self.scratch, arithmetic=3 * self.arithmetic)


def product_seconds(size: Array | float) -> Array:
    """For one product of square matrices."""
    return np.asarray(2.0 * size**2 * (size + _HALF_SPEED_SIZE) / FLOPS)


def dense_work(size: int, held: float, scratch: float, products: float) -> Work:
    """From numbers of square matrices, and of their products."""
    matrix = DOUBLE * size**2
    return Work(held * matrix, scratch * matrix, products * float(product_seconds(size)), STEP_SECONDS, size)


def kernel_work(
    system: System, support: Support, tags: float = 1, cuts: int = 0, stops: bool = False, rate: float = 0.0
) -> Work:
    """The ladders and the chain of `LevelLaw`, or, if paths stop, of `Episode`.

    Each phase has `tags` copies, `cuts` more thresholds will split regimes, and the clock leaks at `rate`.
    """
    ladders: dict[tuple[Dynamics, float], tuple[float, float, int]] = {}
    rising, falling = np.zeros((2, len(system.thresholds) + 1))
    unstacked = 0.0
    for index, dynamics in enumerate(system.regimes):
        width, inside = system.width(index), support.inside[index]
        if width == 0:
            up, down = (tags * np.count_nonzero(support.arriving[end]) for end in (index + 1, index))
            unstacked = max(unstacked, (up + down) ** 2)
        else:
            up, down = (tags * np.count_nonzero(ports & inside) for ports in _ports(system, dynamics))
            if up + down and (dynamics, width) not in ladders:
                ladders[dynamics, width] = up + down, up, _height(system, dynamics, inside, width, rate)
        rising[index], falling[index + 1] = up, down
    stays = np.array([threshold.exits for threshold in system.thresholds]) == Exit.STAY.value
    blocks = tags * (support.at & stays).sum(axis=1) + (rising + falling)[:-1]
    shapes = list(ladders.values()) or [(0.0, 0.0, 0)]
    if cuts:
        shapes += [max(shapes)] * cuts
        blocks = np.append(blocks, [max(shapes)[0]] * cuts)
    ports, ups, heights = np.array(shapes, float).T
    # A ladder has its generator and its slope, and for each doubling a layer and a joint.
    sizes = DOUBLE * ((3 + heights) * ports**2 + heights * ports * ups)
    is_kept = (np.cumsum(sizes) <= shelf.KEPT_BYTES) | (np.arange(len(sizes)) < shelf.FEWEST_KEPT)
    # Of any other, only the last layer stays. It is built again for the level's law, which paths that stop don't need.
    recent = np.sort(sizes[~is_kept])[-shelf.RECENT - 1 :].sum()
    in_ladders = sizes[is_kept].sum() + recent + DOUBLE * ((ports[~is_kept] ** 2).sum() + unstacked)
    builds = np.where(is_kept | stops, 1, 2)
    # A block has its rates within, up and down. Where paths stop, it also has a column for each outcome.
    outcomes = blocks.max() if stops else 0
    in_blocks = DOUBLE * (3 * blocks**2 + blocks * outcomes)
    # A folded block leaves a row for each port of its neighbour that leads to it: about half of them.
    in_chain = DOUBLE * (blocks**2).sum() / 2 + (
        in_blocks.sum() if in_blocks.sum() <= assembly.KEPT_BLOCK_BYTES else 2 * in_blocks.max()
    )
    steps = heights.sum() + 4 * len(ports) + 4 * len(blocks)
    largest = max(ports.max(), blocks.max())
    arithmetic = (builds * (9 + 2 * heights)) @ product_seconds(ports) + 4 * product_seconds(blocks).sum()
    return Work(
        held=float(in_ladders + _STEP_BYTES * steps),
        scratch=float(in_chain + 5 * DOUBLE * largest**2),
        arithmetic=float(arithmetic),
        overhead=float(STEP_SECONDS * steps),
        phases=int(support.nodes.any(axis=(0, 1)).sum()),
        height=int(heights.max()),
    )


def _ports(system: System, dynamics: Dynamics) -> tuple[Array, Array]:
    """The phases with a rising port, and those with a falling one."""
    has_both = (dynamics.variance > 0) | system.is_discrete
    return has_both | (dynamics.drift > 0), has_both | (dynamics.drift < 0)


def _height(system: System, dynamics: Dynamics, inside: Array, width: float, rate: float) -> int:
    """A ladder's doublings. In an unbounded regime that is a guess, since it depends on how the tail decays."""
    if system.is_discrete:
        return _UNBOUNDED_DISCRETE_HEIGHT if width == math.inf else int(width).bit_length() - 1
    leaving = (np.abs(dynamics.rates.row_sums(system.size)) + rate * dynamics.clock)[inside]
    pull, variance = np.abs(dynamics.drift[inside]), dynamics.variance[inside]
    speed = pull + np.sqrt(variance * leaving)
    moves = speed > 0
    with np.errstate(all="ignore"):
        turning = leaving / speed + np.where(variance > 0, 2 * speed / variance, 0)
        if width == math.inf:
            width = _DECAY_LENGTH * _UNDERFLOW * speed.sum() / leaving.sum()
        thin_layers = 2 * turning[moves].max(initial=0) * width
    return math.ceil(math.log2(thin_layers)) if 1 < thin_layers < math.inf else 0


def colored_work(stack: Stack, support: Mapping[int, Array], tags: int = 1, repeats: bool = False) -> Work:
    """The recursion of `ColoredLaw`. With `repeats`, the least that it is likely to take."""
    equal = Counter((stack.blocks[color], mask.tobytes()) for color, mask in support.items())
    entries = arithmetic = steps = 0.0
    largest = 0
    for (block, mask), count in equal.items():
        drift = block.drift[np.frombuffer(mask, bool)]
        size, up = tags * len(drift), tags * int(np.count_nonzero(drift > 0))
        solved = min(count, _COLORS_TO_REPEAT) if repeats else count
        # The shape with its lifts; then each color's generator, Ψ (twice), K, inv(-K) and [I, Ψ].
        entries += size**2 * (1 + len(block.lifts) / 2) + solved * (size**2 + 3 * up * size)
        # A color with no rising phase has no Ψ to find.
        products = 16 if up else 2
        arithmetic += solved * products * float(product_seconds(size))
        steps += 6 * solved + count / 2
        largest = max(largest, size)
    held = DOUBLE * entries + _STEP_BYTES * steps
    return Work(float(held), 7 * DOUBLE * largest**2, arithmetic, STEP_SECONDS * steps, largest // tags)


def amounts_bytes(stack: Stack, support: Mapping[int, Array]) -> float:
    """The sparse K over all colors, with its factors."""
    rising = {color: np.count_nonzero(stack.blocks[color].drift[mask] > 0) for color, mask in support.items()}
    return _SPARSE_ENTRY_BYTES * math.fsum(
        up * (up + sum(rising.get(color + by, 0) for by in stack.blocks[color].lifts))
        for color, up in rising.items()
    )
