"""The definition of an arrival process in the language."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mfqlang.fitting.arrivals.process import Process, stationary
from mfqlang.fitting.sizes import text
from mfqlang.fitting.sizes.erlangs import Erlangs


def as_written(process: Process, mean_gap: float) -> Process:
    """Rounded, in the data's units, with the shortest kind of gap first."""
    if process.is_renewal:
        return Process.renewal(text.as_written(process.gap, mean_gap))
    if process.is_ring:
        ring = Process.ring(process.gap.means, text.short(process.follows[0, 1]))
        return replace(ring, gap=replace(ring.gap, means=text.rounded_means(ring.gap, mean_gap)))
    order = np.argsort(process.gap.means)
    follows = np.array([text.rounded_shares(row) for row in process.follows[np.ix_(order, order)]])
    gap = Erlangs(stationary(follows), process.gap.stages[order], process.gap.means[order])
    return Process(replace(gap, means=text.rounded_means(gap, mean_gap)), follows)


def described(process: Process) -> str:
    if process.gap.states == 1:
        return "a Poisson process"
    if process.is_renewal:
        return f"independent gaps from {text.described(process.gap)}"
    if process.is_ring:
        return f"Poisson arrivals whose rate runs round a cycle of {process.kinds} phases"
    return f"a Markovian arrival process with {process.kinds} kinds of gap"


def definition(process: Process, name: str, events: int) -> str:
    lines = [
        f"# {described(process)[0].upper()}{described(process)[1:]}, with the rate of the {events:,} events in the data.",
        f"# It has {text.counted(process.gap.states, 'state')}, and emits `arrival`.",
        f"source {name} {{",
        *(f"  {line}" for line in _body(process)),
        "}",
    ]
    return "\n".join(lines) + "\n"


def _ring_body(process: Process) -> list[str]:
    return [
        "# In phase i, the gaps are exponential with the mean means[i].",
        *text.assigned("means", process.gap.means),
        "# After each arrival, the next phase begins with this probability.",
        f"let onward = {text.spelled(process.follows[0, 1])}",
        "let phases = len(means)",
        "for i in 1..phases {",
        "  state s[i] initially means[i] / sum(means)",
        "  s[i] -> s[i] at (1 - onward) / means[i] emit arrival",
        "  s[i] -> s[mod(i, phases) + 1] at onward / means[i] emit arrival",
        "}",
    ]


def _body(process: Process) -> list[str]:
    gap = process.gap
    if gap.states == 1:
        return [f"let mean_gap = {text.spelled(gap.mean)}", "state s", "s -> s at 1 / mean_gap emit arrival"]
    if process.is_ring:
        return _ring_body(process)
    staged = gap.states > process.kinds
    lines = [
        f"# A gap of kind i is {'Erlang, with stages[i] stages and' if staged else 'exponential, with'} the mean means[i].",
        *text.assigned("means", gap.means),
        *[f"let stages = {text.listed(gap.stages.astype(float))}"] * staged,
    ]
    if process.is_renewal:
        chance = "chances[j]"
        lines += [
            "# Each gap is of kind j with the probability chances[j].",
            f"let chances = {text.listed(gap.shares)}",
        ]
    else:
        chance = "chances[i][j]"
        lines += [
            "# After a gap of kind i, the next is of kind j with the probability chances[i][j].",
            "let chances = [",
        ]
        lines += [*(f"  {text.listed(row)}," for row in process.follows), "]"]
    times = gap.shares * gap.means / gap.mean
    lines += [
        "# It starts as in the long run, where these are the shares of time in each kind.",
        f"let shares = {text.listed(text.rounded_shares(times))}",
    ]
    kinds = f"1..{process.kinds}"
    if not staged:
        return [
            *lines,
            f"for i in {kinds} {{ state s[i] initially shares[i] }}",
            f"for i in {kinds}, j in {kinds} {{ s[i] -> s[j] at {chance} / means[i] emit arrival }}",
        ]
    return [
        *lines,
        f"for i in {kinds} {{",
        "  let speed = stages[i] / means[i]",
        "  for k in 1..stages[i] { state s[i][k] initially shares[i] / stages[i] }",
        "  for k in 2..stages[i] { s[i][k - 1] -> s[i][k] at speed }",
        f"  for j in {kinds} {{ s[i][stages[i]] -> s[j][1] at speed * {chance} emit arrival }}",
        "}",
    ]
