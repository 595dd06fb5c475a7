"""Networks as language: projection to ordinary queues, names, errors, `check`, `explain` and `fmt`.

A buffer that reads no other is compared with the same `queue`, which other tests tie to closed forms.
"""

import numpy as np
import pytest
from helpers import ask, close, mfqc, program, refusal, warnings_of

import mfqlang
from mfqlang.ir import terms
from mfqlang.ir.grid import Grid
from mfqlang.ir.networks import mean_level, needed_buffers, projected
from mfqlang.report.outline import outline

CALLS = "3 * OnOff(1, 2, 1.5)"
ROUTE = f"""
network Route {{
  source cross = OnOff(2, 3, 2)
  source calls = {CALLS}
  buffer core = Multiplexer(edge + cross, drain = 2.75, capacity = 4)
  buffer edge = Multiplexer(calls, drain = 2, capacity = 3)
}}"""


def model_of(text):
    made = program(text)
    with made._guarded() as found:
        return made._model(made._job(None), None, found)


def command(tmp_path, name, text, *more):
    path = tmp_path / "model.mfq"
    path.write_text(f"import std.sources\nimport std.queues\nimport std.networks\n{text}\n")
    return mfqc(name, path, *more)


@pytest.mark.parametrize(
    "query",
    [
        "mean(@level)",
        "quantile(@level, 0.9)",
        "@loss_ratio",
        "@throughput",
        "prob(@delay > 0.5)",
        "mean(@busy.duration)",
        "mean(@idle.duration)",
        "frequency(@full)",
        "mean(@drift given @level > 1)",
        "mean(@input.on) seen by @empty",
        "mean(@level) at time 2",
        "mean(time_to(@level >= 2))",
        "mean(integral(@level, inf, 0.5))",
    ],
)
def test_a_buffer_that_reads_no_other_is_a_queue(query):
    expected = ask(f"queue Q = Multiplexer({CALLS}, 2, 3)", query.replace("@", ""))
    assert ask(ROUTE, query.replace("@", "edge.")) == close(expected, 1e-9)


@pytest.mark.parametrize(
    ("template", "queries"),
    [
        (f"HysteresisServer({CALLS}, 1, 3, 1, 2)", ["mean(@boosted)", "mean(@outflow)"]),
        (f"ThresholdDropper(OnOff(1, 1), {CALLS}, 2, 1, 3)", ["mean(@dropped)", "prob(@dropping)"]),
        ("Dam(1, Exp(2), 1, 3)", ["mean(@wait)", "prob(@sojourn > 1)", "frequency(@floods.arrival)"]),
        (f"Playout({CALLS}, 2, 1, 4)", ["frequency(@empty)"]),
    ],
)
def test_templates_as_buffers(template, queries):
    network = f"network N {{ for i in 1..2 {{ buffer b[i] = {template} }} }}"
    for query in queries:
        expected = ask(f"queue Q = {template}", query.replace("@", ""))
        assert ask(network, query.replace("@", "b[2].")) == close(expected, 1e-9)


def test_slices_and_clocks_survive_renumbering():
    body = f"source s = {CALLS}; capacity 4; slices 8; inflow s.rate; outflow 1 + level"
    daily = "source day = Clock(2); capacity 1; inflow if day.time < 1 then 2 else 0; outflow 1"
    network = f"network N {{ buffer a {{ {body} }}; buffer b {{ {body} }}; buffer c {{ {daily} }} }}"
    assert ask(network, "mean(b.level)") == close(ask(f"queue Q {{ {body} }}", "mean(level)"))
    assert ask(network, "mean(c.level)") == close(ask(f"queue Q {{ {daily} }}", "mean(level)"))


@pytest.mark.parametrize("query", ["mean(level)", "mean(delay)", "mean(time_to(2))", "frequency(reach 1)"])
def test_bare_words_mean_the_only_buffer(query):
    made = f"Multiplexer({CALLS}, 2, 3)"
    assert ask(f"network N {{ buffer a = {made} }}", query) == close(ask(f"queue Q = {made}", query))


def test_the_last_jump_is_cut_off_in_the_only_buffer():
    text = "network N { buffer a = Dam(1, Exp(1), 1, 2) }"
    assert ask(text, "mean(a.level) at time time_to(2)") == close(2, 1e-9)


def test_a_shared_source_is_not_copied():
    assert ask(ROUTE, "prob(edge.input.on == calls.on)") == close(1)
    assert ask(ROUTE, "mean(edge.output)") == close(ask(ROUTE, "edge.throughput"))  # what goes in comes out
    assert ask(ROUTE, "mean(core.input.rate)") == close(ask(ROUTE, "edge.throughput") + 0.8)


def test_the_environment_needs_no_buffer():
    unstable = (
        f"network N {{ source s = {CALLS}; buffer a = Multiplexer(s, 1); buffer b = Multiplexer(a, 1) }}"
    )
    assert ask(unstable, "mean(a.inflow)") == close(1.5)  # 3 * 1.5 * 1/3


def test_the_mean_of_independent_buffers_is_a_sum():
    text = f"network N {{ for i in 1..3 {{ buffer b[i] = Multiplexer({CALLS}, 2) }} }}"
    assert ask(text, "mean(sum([b[i].level for i in 1..3]))") == close(3 * ask(text, "mean(b[1].level)"))


def test_projection_keeps_what_acts_through_the_environment():
    model = model_of("""network N {
      source s = OnOff(1, 1); source t = OnOff(1 + c.level, 1); source idle = OnOff(1, 1)
      var open in 0..1
      on a.full { open = 1 }
      buffer a = Multiplexer(s, 0.7, 1)
      buffer b { inflow open * t.rate; outflow 1 }
      buffer c = Multiplexer(s, 0.8, 1)
      buffer d = Multiplexer(idle, 1)
    }""")
    measure = mean_level(model.buffers[1])
    assert [buffer.name for buffer in needed_buffers(model, measure)] == ["a", "b", "c"]
    cut = projected(model, measure)[0]
    assert [part.source for part in cut.parts] == ["s", "t"]
    assert projected(model, mean_level(model.buffers[1]))[0] is cut


def test_each_owner_answers_an_event():
    text = f"""network N {{
      var flips in 0..1
      on a.empty {{ flips = 1 - flips }}
      buffer a = Playout({CALLS}, 2, 1, 4)
    }}"""
    playing = ask(f"queue Q = Playout({CALLS}, 2, 1, 4)", "mean(playing)")
    assert warnings_of(f"{text}\nquery q = mean(flips)") == []
    assert ask(text, "mean(a.playing * flips)") == close(playing / 2, 1e-9)  # every other cycle


def test_one_event_feeds_two_buffers():
    text = """network N {
      source jobs = Poisson(1)
      for i in 1..2 { buffer b[i] { outflow 1; on jobs.arrival { jump Exp(2 * i) } } }
    }"""
    assert ask(text, "mean(b[2].level)") == close(1 / 12)  # M/M/1: rho / (mu - lambda)


def test_a_handler_follows_each_source_of_a_sum():
    text = """queue Work(arrivals) { source jobs = arrivals; outflow 1; on jobs.arrival { jump Exp(4) } }
    network N { source x = Poisson(1); source y = Poisson(0.5); buffer a = Work(x + y + Poisson(0.5)) }"""
    assert ask(text, "mean(a.level)") == close(0.25)  # M/M/1: rho / (mu - lambda)


def test_templates_may_take_each_others_flows():
    model = model_of("""queue Tank(into, out) { capacity 1; inflow into; outflow out }
    network N { buffer a = Tank(1, min(2, b.room)); buffer b = Tank(min(2, a.supply), 0.5) }""")
    grid = Grid({"level 0": np.array([[0.0, 1.0]]), "level 1": np.array([[0.5, 1.0]])})
    assert grid(model.buffers[0].outflow).tolist() == [[2, 0.5]]
    assert grid(model.buffers[1].inflow).tolist() == [[1, 2]]


def test_a_priority_made_of_templates_is_still_exact():
    made = f"network N {{ buffer a = Multiplexer({CALLS}, 3); buffer b = Multiplexer(OnOff(1, 1), 3 - a.output) }}"
    plain = f"network N = Priority([{CALLS}, OnOff(1, 1)], 3)"
    assert ask(made, "variance(b.level)") == close(ask(plain, "variance(b[2].level)"))


def test_weighted_share_fills_like_water():
    rates = "[Markov([[0]], [r]) for r in [0.5, 2.1, 9, 9]]"
    model = model_of(f"network N = WeightedShare({rates}, [1, 2, 3, 4], 10)")
    levels = {buffer.key: np.array([[float(buffer.number > 1)]]) for buffer in model.buffers}
    grid = Grid(levels, [np.zeros((1, 1), int)] * 4)
    # By hand: the first class leaves 0.5, which lifts the second's share over its need. The rest goes 3 to 4.
    assert [grid(buffer.outflow).item() for buffer in model.buffers[2:]] == close([7.4 * 3 / 7, 7.4 * 4 / 7])


def test_a_lines_flows_grow_linearly():
    def size(count):
        machines = f"[FailingServer(1, 10, 1) for k in 0..{count}]"
        model = model_of(f"network N = ProductionLine({machines}, [2 for k in 1..{count}])")
        return len(list(terms.walk(model.terms())))

    assert size(50) < 2.1 * size(25)


def test_the_new_words_are_still_names():
    text = "param buffer = 3\nlet network = OnOff(1, 1, 2)\nnetwork N { buffer b = Multiplexer(network, 1.5, buffer) }"
    assert ask(text, "mean(b.level)") == close(
        ask("queue Q = Multiplexer(OnOff(1, 1, 2), 1.5, 3)", "mean(level)")
    )


TWO = "network N {\n  source s = OnOff(1, 1)\n  buffer a = Multiplexer(s, 1, 2)\n  %s\n}"


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("buffer b { inflow c.output }", "unknown name `c`"),
        ("buffer b[1] { inflow b[2].output }", "there is no buffer `b[2]`"),
        ("buffer b { inflow b.output }", "in a circle: b.inflow -> b.inflow"),
        ("buffer b { inflow c.output }; buffer c { inflow b.supply }", "b.inflow -> c.inflow -> b.inflow"),
        ("buffer b = Multiplexer(c, 1); buffer c = Multiplexer(b, 1)", "in a circle"),
        ("buffer b {}; require level < 1", "`level` could mean several buffers here: a, b"),
        ("buffer b {}; var n in 0..1; on empty { n = 1 }", "`empty` could mean several"),
        ("buffer b { colors 2 }", "a buffer can't have `colors`"),
        ("buffer b { regime r when level > 1 { variance 1 } }", "a buffer can't have `variance`"),
        ("buffer b = Lcfs(Poisson(1), [Exp(1)], 2)", "a buffer can't have `colors`"),
        ("buffer b = MMcK(1, 2)", "is a discrete queue"),
        ("buffer b = 3", "must be made by calling a queue template"),
        ("buffer a {}", "buffer `a` is defined twice"),
        ("buffer b { inflow a.outpt }", "buffer `a` has no `outpt`"),
        ("buffer b { inflow a.throughput }", "only in a query"),
        ("buffer b { inflow a }", "as in `a.level` or `a.output`"),
        ("buffer b = Multiplexer(2 * s, 1)", "`s` exists once"),
        ("buffer b { buffer c {} }", "`buffer` can't stand here"),
        ("at rate 1 { jump 1 }", "can't stand in the network itself"),
        ("var n in 0..1; on a.full { n = 1 }; buffer b { on a.full { n = 0 } }", "two handlers set `n`"),
        ("capacity 3", "a network has no `capacity` of its own"),
        ("source x = y; source y = x", "in terms of itself"),
    ],
)
def test_faults_are_shown_at_their_line(statement, message):
    found = refusal(TWO % statement)
    assert message in found
    assert found.startswith("<text>:4:")


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("mean(level)", "say which, as in `core.level`"),
        ("loss_ratio", "say which, as in `core.loss_ratio`"),
        ("mean(time_to(1))", "time_to(core.level >= x)"),
        ("frequency(reach 1)", "core.reach(x)"),
        ("prob(edge.empty)", "is an event, not a value"),
        ("prob(edge.delay > core.delay)", "have no joint law"),
    ],
)
def test_faults_in_queries(query, message):
    assert message in refusal(ROUTE, query)


def test_a_model_says_what_it_is():
    assert "write `network N = ...`" in refusal("queue N = Tandem(OnOff(1, 1), [1])")
    assert "has no buffers" in refusal("network N {}")


SERVERS = """network N {
  source s = OnOff(1, 1, 2)
  for i in 1..4 {
    buffer b[i] {
      source m = FailingServer([2, 2, 1.05, 2][i], 9, 1)
      inflow if i == 1 then s.rate else b[i - 1].output
      outflow m.rate
    }
  }
}"""


# The mean flows are worked out by hand.
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SERVERS, "`b[3]` is unstable: its mean inflow, 1, is not below its mean outflow, 0.945"),
        (
            "network N = Priority([OnOff(1, 1) for k in 1..4], 1.2)",
            "`b[3]` is unstable: its mean inflow, 0.5,",
        ),
        (
            "network N = WeightedShare([OnOff(1, 1, 3) for k in 1..4], [1, 1, 1, 1], 4)",
            "`b[1]` is unstable: its mean inflow, 1.5, is not below its mean outflow, 1",
        ),
    ],
    ids=["tandem", "priority", "shared"],
)
def test_an_unstable_buffer_is_named(tmp_path, text, message):
    text += "\nquery q = mean(b[4].level)"
    for name in ("check", "run"):
        done = command(tmp_path, name, text)
        assert (done.status, message in done.err) == (1, True), done.err
    assert message in command(tmp_path, "explain", text).out


def test_a_class_above_its_guarantee_can_be_stable(tmp_path):
    text = "network N = WeightedShare([OnOff(1, 1, 3), OnOff(1, 1, 0.4)], [1, 1], 2)"
    shown = command(tmp_path, "explain", text).out
    assert "mean inflow 1.5, mean outflow 1.8" in shown
    assert "unstable" not in shown


def test_a_file_for_simulate_is_checked_and_explained(tmp_path):
    text = "network N = ProductionLine([FailingServer(1, 9, 1) for k in 1..4], [1, 2, 3])\nquery q = b[3].throughput"
    checked, explained, run = (command(tmp_path, name, text) for name in ("check", "explain", "run"))
    assert (checked.status, explained.status, run.status) == (0, 0, 1)
    assert "depends on 3 buffers" in checked.err
    assert "buffer b[2]\n  depends on  b[1], b[3]" in explained.out
    assert "mfqc simulate" in run.err
    assert "is a network" in command(tmp_path, "compile", text, "-o", tmp_path / "out.json").err


def test_check_finds_a_fault_in_a_lone_buffer():
    with pytest.raises(mfqlang.ModelError, match="too fast"):
        program(TWO % 'buffer b { inflow s.rate; outflow 1; require inflow < 1, "too fast" }').check()


def test_the_diagram(tmp_path):
    core, edge = outline(model_of(ROUTE)).tanks
    assert (sorted(core.feeders), edge.feeders) == (["cross", "edge"], ["calls"])
    line = model_of("network N = ProductionLine([FailingServer(1, 9, 1) for k in 1..4], [1, 2, 3])")
    middle = outline(line).tanks[1]
    assert (middle.feeders, sorted(middle.controllers)) == (["b[1]"], ["b[2].machine", "b[3]"])
    done = command(tmp_path, "explain", f"{ROUTE}\nqueue Q = MMcK(1, 2)", "--plot", tmp_path / "model.svg")
    drawn = (tmp_path / "model.svg").read_text("utf-8")
    assert done.status == 0
    assert all(words in drawn for words in ("network Route", "capacity 4", "queue Q", "Poisson"))


def test_fmt(tmp_path):
    path = tmp_path / "model.mfq"
    path.write_text(
        "network N( n ){\nfor i in 1..n{\nbuffer b [i]{inflow b[i-1] . output}\n}\nbuffer c=T(b[1]+s)\n}\n"
    )
    assert mfqc("fmt", path).status == 0
    assert path.read_text() == (
        "network N(n) {\n  for i in 1..n {\n    buffer b[i] { inflow b[i - 1].output }\n  }\n  buffer c = T(b[1] + s)\n}\n"
    )
