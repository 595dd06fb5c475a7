"""The queue that judges arrivals: one server with exponential service, and room for 1, 2, 4, ... jobs in all.

Arrivals have rate 1 throughout. A table has a row for each load, and a column for each room.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mfqlang.fitting.arrivals.process import Process, stationary
from mfqlang.fitting.sizes.sample import Array, Counts
from mfqlang.progress import tracked

LOADS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
_ROOMS = 2 ** np.arange(15, dtype=np.int16)
# The data repeat, with new services, so many times, or until they bring so many arrivals over 1 - load.
_MOST_REPEATS, _ENOUGH_ARRIVALS = 20, 600_000
_BLOCKS, _PIECES = 32, 1024
# A loss is confirmed by so many lost jobs, in so many separate spells.
_LEAST_LOST, _LEAST_SPELLS = 10, 4


@dataclass(frozen=True)
class Replay:
    """`noise` is the standard error of each loss, as a share of it. Below `floors`, the data confirm nothing."""

    losses: Array
    noise: Array
    floors: Array


def replay(gaps: Array) -> Replay:
    """The differences between blocks of the data show how far another sample might differ."""
    size = len(gaps)
    random = np.random.default_rng(0)
    edges = np.arange(_BLOCKS + 1) * size // _BLOCKS
    by_block = np.array(
        [_lost_by_block(gaps, edges, load, random) for load in tracked(LOADS, len(LOADS), "replays")]
    )
    losses = by_block.sum(axis=2) / size
    variance = ((by_block - losses[..., None] * np.diff(edges)) ** 2).sum(axis=2) / size**2
    seen = np.maximum(losses, 1 / size)
    noise = np.sqrt(variance / seen**2 + 1 / (seen * size))
    # If losses come in independent spells, variance / loss is the share of the jobs that one spell loses.
    return Replay(losses, noise, np.maximum(_LEAST_SPELLS * variance / seen, _LEAST_LOST / size))


def _lost_by_block(gaps: Array, edges: Counts, load: float, random: np.random.Generator) -> Array:
    """The jobs lost in each room and each block, on average over the repeats."""
    repeats = min(_MOST_REPEATS, math.ceil(_ENOUGH_ARRIVALS / (1 - load) / len(gaps)))
    cuts = math.ceil(_PIECES / (repeats * _BLOCKS))
    bounds = np.linspace(edges[:-1], edges[1:], cuts + 1, axis=1).round().astype(int)
    starts, lengths = bounds[:, :-1].ravel(), np.diff(bounds).ravel()
    steps = np.arange(lengths.max())[:, None]
    # A short piece is padded with steps in which nothing happens.
    arriving = steps < lengths
    services = gaps[np.where(arriving, starts + steps, 0)] * arriving / load
    served = [np.minimum(random.poisson(services), _ROOMS[-1]).astype(np.int16) for _ in range(repeats)]
    lost = _lost(np.hstack(served), np.tile(arriving.astype(np.int16), repeats))
    return np.asarray(lost.reshape(len(_ROOMS), repeats, _BLOCKS, cuts).sum(axis=(1, 3)) / repeats)


def _lost(served: NDArray[np.int16], arriving: NDArray[np.int16]) -> NDArray[np.int32]:
    """The jobs lost in each room and each piece (a column), if `served` jobs could leave before each arrival.

    All pieces run at once. A piece takes a queue of x jobs to x + shift, held between what it makes of an empty queue and
    of a full one. So a first run gives each piece's true start, and a second run counts. The end leads back to the start.
    """
    rooms = _ROOMS[:, None]

    def run(jobs: NDArray[np.int16]) -> NDArray[np.int32]:
        lost = np.zeros(jobs.shape, dtype=np.int32)
        for leaving, coming in zip(served, arriving, strict=True):
            jobs -= leaving
            np.maximum(jobs, 0, out=jobs)
            jobs += coming
            over = jobs > rooms
            lost += over
            jobs -= over
        return lost

    pieces = served.shape[1]
    ends = np.stack([0 * rooms, rooms]).repeat(pieces, axis=2)
    run(ends)
    shifts = (arriving - served).sum(axis=0)
    starts = np.empty_like(ends[0])
    jobs = np.zeros(len(_ROOMS), dtype=np.int64)
    for piece in 2 * list(range(pieces)):
        starts[:, piece] = jobs
        jobs = np.minimum(np.maximum(jobs + shifts[piece], ends[0, :, piece]), ends[1, :, piece])
    return run(starts)


def _sojourns(moves: Array, exits: Array) -> Array:
    """The mean time in each state before an exit. The diagonal comes from the row sums, with no subtraction."""
    identity = np.eye(moves.shape[-1])
    moves = moves * (1 - identity)
    return np.asarray(np.linalg.inv(identity * (moves.sum(axis=-1) + exits)[..., None] - moves), dtype=float)


def process_losses(process: Process, count: int) -> Array:
    """The exact losses in the first `count` rooms, by cyclic reduction (Bini and Meini, 1996).

    The queue is watched only while it is empty or full. `up` and `down` are the rates from one end to the other, and
    `low` and `high` those back to the same end. Removing the level between two such stretches doubles the room.
    The scale of the ends' law follows from 1 - loss = (1 - P(empty)) / load.
    """
    silent, emitting = process.matrices()
    speeds = 1 / LOADS
    down = speeds[:, None, None] * np.eye(len(silent))
    up = emitting + 0 * down
    low, high = 0 * down, 0 * down
    losses = np.empty((len(LOADS), count))
    for column in range(count):
        filling = up @ _sojourns(silent + emitting + high, down.sum(axis=2))
        empty = stationary(silent + low + filling @ down)
        lost = np.einsum("li,lij,j->l", empty, filling, emitting.sum(axis=1))
        losses[:, column] = lost * (speeds - 1) / (speeds - lost)
        middle = _sojourns(silent + low + high, (up + down).sum(axis=2))
        rising, falling = up @ middle, down @ middle
        low, high, up, down = low + rising @ down, high + falling @ up, rising @ up, falling @ down
    return np.clip(losses, 0, 1)
