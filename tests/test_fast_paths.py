"""Each fast path against the general kernel, which the other tests hold to closed forms."""

import numpy as np
import pytest
from helpers import close, mfqc, program

from mfqlang.query.laws import analysis

QUERIES = """
query moments = [mean(level), variance(level), prob(level == 0), throughput, mean(level given level > 0.5)]
query tails = prob(level > x) for x in [0.01, 1, 60]
query others = [quantile(level given level > 0, 0.9), density(level, 0.1), prob(0 < level < 1e-9)]
query corners = [prob(level > 0 and s.rate == 3), prob(level < 0.001 and s.rate == 150), prob(level == 0 and s.rate == 59)]
"""
RANDOM = np.random.default_rng(0)
DENSE = RANDOM.random((160, 160))
MODELS = {
    "on-off": ("birth-death", "source s = 160 * OnOff(1, 2.5); inflow s.rate; outflow 59.3"),
    "zero drift": ("birth-death", "source s = 160 * OnOff(1, 2.5); inflow s.rate; outflow 59"),
    "heavy": ("birth-death", "source s = 160 * OnOff(1, 2.5); inflow s.rate; outflow 45.72"),
    "mirrored": ("birth-death", "source s = 160 * OnOff(2.5, 1); inflow 100.5; outflow s.rate"),
    "dense": ("iteration", "source s = Markov(Q, 1..160); inflow s.rate; outflow 90"),
    "product": ("doubling", "source s = 12 * OnOff(1, 2) + 12 * OnOff(5, 9, 3); inflow s.rate; outflow 21"),
    "rising in the middle": (
        "layer kernel",
        "source s = 160 * OnOff(1, 1); inflow if 80 < s.on < 85 then 2 else 0; outflow 1",
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_against_the_general_kernel(name, monkeypatch):
    method, body = MODELS[name]
    loaded, params = (
        program(f"param Q = 0; queue L {{ {body} }}{QUERIES}"),
        {"Q": DENSE - np.diag(DENSE.sum(axis=1))},
    )
    facts = dict(loaded._explain(loaded._job(params)).queues[0].facts)
    assert method in facts["solver"].split(",")[0]
    fast = [row.value for row in loaded.run(params).rows]
    monkeypatch.setattr(analysis, "shortcut", lambda *_: None)
    assert fast == close([row.value for row in loaded.run(params).rows], 3e-11)


def test_ten_thousand_sources_conserve_fluid(tmp_path):
    """What the idle line fails to send is the mean drift."""
    (tmp_path / "m.mfq").write_text(
        "import std.sources\nqueue L { source s = 10000 * OnOff(1, 2.5); inflow s.rate; outflow 2950.5 }\n"
        "query unused = mean(if level == 0 then -drift else 0)"
    )
    done = mfqc(tmp_path / "m.mfq", "--max-states", 10001, "--format", "csv")
    assert float(done.out.split(",")[-2]) == close(2950.5 - 10000 / 3.5)
