"""Two coupled buffers. Expected values come from single queues, which the kernel solves without cells."""

import os
import random

import pytest
from helpers import ask, mfqc, program, refusal, row

SEEDS = range(max(3, int(os.environ.get("MFQ_EXAMPLES", "0")) // 10))
pytestmark = pytest.mark.filterwarnings("ignore::mfqlang.ModelWarning")


def assert_covered(network, queue, pairs, precision=1e-3):
    """Each query of the network must meet its twin of the queue within its error, and that error must be small."""
    queries = "".join(f"\nquery q{place} = {asked}" for place, asked in enumerate(pairs))
    for found, (asked, twin) in zip(program(network + queries).run().rows, pairs.items(), strict=True):
        exact, error = ask(queue, twin), found.error or 0.0
        assert abs(found.value - exact) <= error + 1e-9 * abs(exact), asked
        assert error <= precision * abs(exact), asked


def apart(first, second):
    """Two buffers that don't interact. A query of only one is an ordinary queue's."""
    return f"network N {{\n buffer a {{ {first} }}\n buffer b {{ {second} }}\n}}"


def on_off(name, rest):
    return f"source {name} = OnOff(1, 2, 3); inflow {name}.rate; {rest}"


@pytest.mark.parametrize("seed", SEEDS)
def test_a_fast_middle_machine_makes_two_buffers_one(seed):
    draw = random.Random(seed).uniform
    machines = "; ".join(
        f"source {name} = FailingServer({draw(0.8, 1.3)}, {draw(20, 100)}, {draw(2, 10)})" for name in "pq"
    )
    first, second = round(draw(2, 20), 1), round(draw(2, 20), 1)
    line = f"""network N {{ {machines}
      buffer a {{ capacity {first}; inflow p.rate; outflow min(2, b.room) }}
      buffer b {{ capacity {second}; inflow min(2, a.supply); outflow q.rate }} }}"""
    one = f"queue Q {{ {machines}; capacity {first} + {second}; inflow p.rate; outflow q.rate }}"
    pairs = {
        "b.throughput": "throughput",
        "a.loss_ratio": "loss_ratio",
        "mean(a.level + b.level)": "mean(level)",
        "variance(b.level)": f"variance(min(level, {second}))",
        "prob(a.level > 1)": f"prob(level > {second} + 1)",
        "quantile(b.level given b.level > 0, 0.05)": f"quantile(min(level, {second}) given level > 0, 0.05)",
        "frequency(b.empty)": "frequency(empty)",
        "prob(a.level == 0 and b.level == 0)": "prob(level == 0)",
    }
    assert_covered(line, one, pairs, 1e-2)


@pytest.mark.parametrize("seed", SEEDS[::3])
def test_a_shared_link_with_infinite_buffers_conserves_work(seed):
    draw = random.Random(seed).uniform
    first, second = (f"OnOff({draw(0.5, 1)}, {draw(2, 3)}, {draw(2, 3)})" for _ in range(2))
    drain = draw(2.5, 3)
    link = f"network N = WeightedShare([{first}, {second}], [1, {draw(0.5, 2)}], {drain})"
    total = "b[1].level + b[2].level"
    pairs = {f"{kind}({total})": f"{kind}(level)" for kind in ("mean", "variance")}
    pairs["prob(b[1].level == 0 and b[2].level == 0)"] = "prob(level == 0)"
    assert_covered(link, f"queue Q = Multiplexer({first} + {second}, drain = {drain})", pairs, 1e-2)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("capacity 4; outflow if level > 1.5 then 3.5 else 0.8", "outflow if level >= 1 then 2 else 0.5"),
        ("capacity 4; outflow 0.5 + 0.25 * level", "capacity 3; outflow 1.5"),
        (
            "capacity 3; var fast in 0..1; outflow 0.5 + 2 * fast; on reach 2 { fast = 1 }; on empty { fast = 0 }",
            "capacity 3; outflow 1.5; on reach 1 { jump Exp(1) }",
        ),
    ],
    ids=["held at thresholds", "smooth", "hysteresis and jumps"],
)
def test_buffers_that_do_not_interact_are_independent(first, second):
    network = apart(on_off("s", first), on_off("t", second))
    pairs = {
        "mean(a.level * b.level)": "mean(a.level) * mean(b.level)",
        "mean(a.outflow * b.level)": "mean(a.outflow) * mean(b.level)",
        "prob(a.level >= 1.5 and b.level == 0)": "prob(a.level >= 1.5) * prob(b.level == 0)",
    }
    assert_covered(network, network, pairs)


def test_a_time_and_a_timer():
    timed = "source t = PhaseOnOff(Erlang(2, mean = 1), Exp(0.5), 3); inflow t.rate; capacity 2; outflow 1.5"
    network = apart(on_off("s", "capacity 2; outflow 1.5"), timed)
    at = "at time Exp(0.5)"
    assert_covered(network, network, {f"mean(a.level + b.level) {at}": f"mean(a.level) + mean(b.level) {at}"})


def test_fluid_is_conserved_where_a_threshold_holds_the_flow_back():
    network = """network N {
      source s = OnOff(1, 2, 3); source server = FailingServer(1.5, 5, 1)
      buffer a { capacity 4; inflow s.rate; outflow if b.level < 2 then 2.5 else 0 }
      buffer b { capacity 5; inflow a.output; outflow server.rate } }"""
    pairs = {
        "a.throughput / b.throughput": "1",
        "a.throughput / mean(b.output)": "1",
        "prob(b.level <= 2)": "1",
    }
    assert_covered(network, network, pairs)


def test_the_error_covers_a_point_mass_on_the_edge_of_the_question():
    """When a full `a` drains into an empty `b` with both ends down, `b` comes to rest at exactly 1."""
    line = """network N {
      source p = FailingServer(3, 2, 4); source m = FailingServer(1, 2, 2); source q = FailingServer(2, 2, 4)
      buffer a { capacity 1; inflow p.rate; outflow min(m.rate, b.room) }
      buffer b { capacity 3; inflow min(m.rate, a.supply); outflow q.rate } }"""
    found = row(line, "prob(b.level == 1)")
    # A simulation of 3 million events gave 0.0154, give or take 0.0004.
    assert abs(found.value - 0.0154) + 0.0004 < found.error < 0.05


@pytest.mark.parametrize(
    ("network", "query", "words"),
    [
        ("Tandem(OnOff(1, 2, 3), [2, 0.5], [4, inf])", "prob(b[2].level > 1)", "`b[2]` is unstable"),
        ("WeightedShare([OnOff(1, 2, 3), OnOff(1, 2, 3)], [1, 1], 1.5)", "mean(b[1].level)", "are unstable"),
        (
            "WeightedShare([OnOff(1, 2, 1), OnOff(1, 2, 6)], [1, 1], 2)",
            "mean(b[1].level)",
            "`b[2]` is unstable",
        ),
        ("Tandem(OnOff(1, 2, 3), [2, 1.8, 1.5], [4, 4, 4])", "mean(b[3].level)", "at most two"),
        (
            "Tandem(OnOff(1, 2, 3), [2, 1.5], [4, 4])",
            "quantile(b[1].level + b[2].level, 0.9)",
            "reads its level",
        ),
    ],
)
def test_refusals(network, query, words):
    assert words in refusal(f"network N = {network}", query)


def test_check_and_explain(tmp_path):
    path = tmp_path / "pair.mfq"
    path.write_text(
        "import std.networks\nimport std.sources\n"
        "network N = Tandem(OnOff(1, 2, 3), [2, 1.5], [4, inf])\nquery tail = prob(b[2].level > 1)"
    )
    assert mfqc("check", path).status == 0
    assert "cells" in mfqc("explain", path).out
