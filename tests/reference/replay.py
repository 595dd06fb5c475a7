"""A fluid queue fed by traces, played in fractions from its start until its state comes back."""

import math
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple


class Piece(NamedTuple):
    time: Fraction
    first: Fraction
    last: Fraction
    inflow: Fraction
    outflow: Fraction
    mode: int


def steps_of(*traces):
    """Each step of the common period of some (values, step): its length, and their values."""
    periods = [step * len(values) for values, step in traces]
    scale = math.lcm(*(period.denominator for period in periods))
    whole = Fraction(math.lcm(*(int(period * scale) for period in periods)), scale)
    times = sorted({k * step for _, step in traces for k in range(int(whole / step) + 1)})
    return [
        (b - a, *(values[int(a / step) % len(values)] for values, step in traces)) for a, b in pairwise(times)
    ]


def lap(steps, capacity, level, mode, switches=None, boost=0):
    """Steps are (length, inflow, outflow). Reaching a level in `switches` sets the mode, which adds `boost` to the outflow."""
    pieces, switches = [], switches or {}
    for left, inflow, outflow in steps:
        while left:
            drift = inflow - outflow - boost * mode
            ahead = [x for x in (0, capacity, *switches) if (x - level) * drift > 0]
            stop = min(ahead, key=lambda x: abs(x - level), default=None)
            time = left if stop is None else min(left, (stop - level) / drift)
            after = level if stop is None else level + drift * time
            pieces.append(Piece(time, level, after, inflow, inflow - drift, mode))
            level, left, mode = after, left - time, switches.get(after, mode) if after != level else mode
    return pieces, (level, mode)


def cycle(steps, capacity, start=0, **rules):
    state, seen, laps = (Fraction(start), 0), {}, []
    while state not in seen:
        seen[state] = len(laps)
        pieces, state = lap(steps, capacity, *state, **rules)
        laps.append(pieces)
        if len(laps) > 300:
            return None
    return [piece for pieces in laps[seen[state] :] for piece in pieces]


def average(pieces, of):
    return sum(piece.time * of(piece) for piece in pieces) / sum(piece.time for piece in pieces)


def share_above(piece, point):
    low, high = sorted([piece.first, piece.last])
    return Fraction(low > point) if low == high else min(max((high - point) / (high - low), 0), 1)


def loss(piece):
    return max(piece.inflow - piece.outflow, 0) if piece.first == piece.last else 0


def measures(pieces, point):
    """By their text in a query."""
    mean = average(pieces, lambda p: (p.first + p.last) / 2)
    square = average(pieces, lambda p: (p.first**2 + p.first * p.last + p.last**2) / 3)
    throughput = average(pieces, lambda p: p.inflow - loss(p))
    return {
        "loss_ratio": average(pieces, loss) / average(pieces, lambda p: p.inflow),
        "throughput": throughput,
        "mean(level)": mean,
        "variance(level)": square - mean**2,
        "prob(level == 0)": average(pieces, lambda p: p.first == p.last == 0),
        f"prob(level > {float(point)})": average(pieces, lambda p: share_above(p, point)),
        "prob(level > feed.rate)": average(pieces, lambda p: share_above(p, p.inflow)),
        "mean(if level == 0 then outflow - inflow else 0)": average(
            pieces, lambda p: (p.outflow - p.inflow) * (p.first == p.last == 0)
        ),
        "frequency(empty)": average(pieces, lambda p: (p.first > p.last == 0) / p.time),
        # Little's law.
        "mean(delay)": mean / throughput,
    }
