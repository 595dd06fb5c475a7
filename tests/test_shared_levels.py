"""Peaks and valleys from one ladder, and means of passages from occupancy.

The independent method is the solve with tags, which takes each level or each moment by itself.
"""

import os

import numpy as np
import pytest
from helpers import ask, close, row
from test_time import covers

from mfqlang.query.busy import periods
from mfqlang.query.passage import time_to
from mfqlang.solve.transient.episode import Episode

SEEDS = range(int(os.environ.get("MFQ_EXAMPLES", 6)))
EXTRAS = [
    "",
    "at rate 0.3 { jump Erlang(2, 4) }",
    "at rate 0.4 { jump down Exp(2) }; at rate 0.2 { jump Exp(3) }",
    "on reach 1.5 { fast = 1 }; on reach 0.5 { fast = 0 }",
    "on reach 2 { jump down Exp(2) }; at rate 0.3 { jump Exp(2) }",
    "on reach 2 { fast = 1 - fast }; at rate 0.5 { fast = 0 }",
]


def random_queue(seed):
    """With states of zero drift, a level that holds mass, jumps and handlers."""
    rng = np.random.default_rng(seed)
    rates = np.round(rng.uniform(0.2, 3, (4, 4)), 2)
    rates[:, 0] *= 4
    np.fill_diagonal(rates, 0)
    np.fill_diagonal(rates, -rates.sum(axis=1))
    capacity = "" if rng.random() < 0.3 else f"capacity {rng.choice([2.5, 6])};"
    outflow = rng.choice(["2", "(if level > 1 then 3.5 else 2)", "(if level > 1.25 then 2 else 1.5)"])
    return (
        f"queue L {{ source s = Markov({rates.tolist()}, [0, 2, 3, 5]); var fast in 0..1; {capacity}"
        f" inflow s.rate; outflow {outflow} + fast; {EXTRAS[seed % len(EXTRAS)]} }}"
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_a_sweep_agrees_with_a_solve_for_each_level(seed, monkeypatch):
    text, name = random_queue(seed), "busy.peak" if seed % 4 == 0 else "busy.valley"
    exact = [f"prob({name} {event})" for event in ("== 0", "== 1", "< 0.01", "> 2.2")]
    estimated = [f"mean(min({name}, 1.2))", f"density({name}, 1.8)"]
    chances, rows = [ask(text, query) for query in exact], [row(text, query) for query in estimated]
    monkeypatch.setattr(periods, "can_sweep", lambda system: False)
    assert chances == close([ask(text, query) for query in exact])
    assert covers(rows[0], ask(text, estimated[0]))
    assert [found.value for found in rows[1:]] == close([ask(text, query) for query in estimated[1:]], 1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_moments_by_occupancy_agree_with_tags(seed, monkeypatch):
    text, queries = (
        random_queue(seed),
        ["mean(time_to(2.4))", "mean(time_to(2.4)^3)", "variance(busy.duration)"],
    )
    means = [ask(text, query) for query in queries]
    monkeypatch.setattr(Episode, "plain_mean", None)
    assert means == close([ask(text, query) for query in queries])


@pytest.mark.parametrize(("outflow", "level"), [(20.5, 12), (7.5, 3)])
def test_trimming_keeps_the_mean_of_a_rare_passage(outflow, level, monkeypatch):
    text = f"queue L {{ source s = 160 * OnOff(1, 19); capacity 20; inflow s.rate; outflow {outflow} }}"
    sizes, trimmed = [], time_to.trimmed

    def watched(episode, goal):
        smaller = trimmed(episode, goal)
        sizes.append(smaller.support.inside[0].sum())
        return smaller

    monkeypatch.setattr(time_to, "trimmed", watched)
    mean = ask(text, f"mean(time_to({level}))")
    assert sizes[0] < 161
    monkeypatch.setattr(time_to, "trimmed", lambda episode, goal: episode)
    monkeypatch.setattr(Episode, "plain_mean", None)
    assert mean == close(ask(text, f"mean(time_to({level}))"))
