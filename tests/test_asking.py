"""What passages, totals and customers become before any solver sees them, and which uses are errors."""

import math

import pytest
from helpers import ask, close, refusal, warnings_of

from mfqlang.diagnostics import SourceFile
from mfqlang.ir.measure import Passage, Quantity
from mfqlang.query.exact import ExactSolver
from mfqlang.syntax.formatter import formatted

RESERVE = "queue Q { capacity 9; inflow 1.5; at rate 1 { jump down Exp(1) }; start level 4 }"
JOBS = "queue Q { source s = Poisson(0.5); source t = Poisson(1); outflow 1; on s.arrival { jump Exp(1) } }"
DESK = "discrete queue Q { service Exp(1); at rate 0.5 { jump 1 } }"
BY_HAND = "discrete queue Q { at rate 0.5 { jump 1 }; at rate 1 { jump down 1 } }"
STACK = "queue Q { colors 2; outflow 1; at rate 0.5 when top < 2 { jump Exp(1) color top + 1 } }"


@pytest.fixture
def asked(monkeypatch):
    """Runs a query with a solver that answers 1, and gives its value and each model and measure that it got."""
    seen = []
    monkeypatch.setattr(ExactSolver, "__call__", lambda _, *question: seen.append(question) or 1.0)
    monkeypatch.setattr(ExactSolver, "check", lambda *_: None)
    monkeypatch.setattr(ExactSolver, "facts", lambda *_: None)
    return lambda text, query: (ask(text, query), seen)


def test_a_condition_written_twice_is_one_passage(asked):
    _, [(_, measure)] = asked(RESERVE, "mean(time_to(level < 0) given time_to(level < 0) < inf)")
    assert measure.quantities == [Quantity("passage", 1)]
    assert len(measure.goals) == 1


def test_each_measure_numbers_its_own_passages(asked):
    _, seen = asked(RESERVE, "mean(time_to(level < 1)) + mean(time_to(level > 5))")
    assert [(m.quantities, m.goals[0].data) for _, m in seen] == [([Quantity("passage", 1)], r) for r in "<>"]


def test_levels_in_a_race_become_conditions_by_the_side_of_the_start(asked):
    _, [(_, measure)] = asked(RESERVE, "prob(time_to(6) < time_to(2))")
    assert [(goal.data, goal.args[1].data) for goal in measure.goals] == [(">=", 6), ("<=", 2)]


def test_integrals_are_taken_term_by_term(asked):
    query = "mean(2 * integral(level, inf, discount = 0.1) - integral(1, time_to(0)) / 4 + 3)"
    value, [(_, first), (_, second)] = asked(RESERVE, query)
    assert value == 2 - 1 / 4 + 3
    assert (first.kind, first.time, first.argument) == ("integral", math.inf, 0.1)
    assert isinstance(second.time, Passage)


@pytest.mark.parametrize(
    ("text", "query", "words"),
    [
        (RESERVE, "mean(before(level))", "looks back from the end of a passage"),
        (RESERVE, "mean(before(before(level))) at time time_to(0)", "can't use `before`"),
        (RESERVE, "mean(time_to(before(level) > 1))", "can't use `before`"),
        (RESERVE, "mean(time_to(time_to(1) < 2))", "only the queue's state"),
        (RESERVE, "mean(time_to(level))", "write a condition"),
        (RESERVE, "mean(level * time_to(level < 0))", "put `at time time_to(...)` after"),
        (RESERVE, "mean(level) at time time_to(0) + 1", "one `time_to(...)`"),
        (RESERVE, "throughput at time time_to(0)", "no value at a passage"),
        (RESERVE, "variance(integral(level, 3))", "only the mean of an `integral`"),
        (RESERVE, "prob(integral(level, 3) > 1)", "only the mean of an `integral`"),
        (RESERVE, "mean(integral(level, 3)^2)", "multiplied by a constant"),
        (RESERVE, "mean(level + integral(level, 3))", "multiplied by a constant"),
        (RESERVE, "mean(integral(level, 3) given level > 1)", "takes no `given`"),
        (RESERVE, "mean(integral(level, 3)) at time 2", "has its own end"),
        (RESERVE, "mean(integral(level, -3))", "negative"),
        (RESERVE, "mean(integral(level, 3, discount = -1))", "from 0 up"),
        (RESERVE, "mean(integral(level, min(time_to(0), 3)))", "an integral ends at"),
        (RESERVE, "integral(level, 3)", "wrap it in a measure"),
        (RESERVE.replace("level 4", "level Exp(1)"), "mean(level) at time time_to(2)", "from either side"),
        (RESERVE, "mean(wait)", "no handler jumps up"),
        (JOBS, "prob(served)", "has no `service`"),
        (JOBS, "mean(wait) at time 3", "takes no `at time`"),
        (JOBS, "mean(wait) seen by empty", "only an event of a source"),
        (JOBS, "mean(wait) seen by t.arrival", "brings no customers"),
        (JOBS, "mean(wait given level > 1)", "can't be mixed"),
        (JOBS, "prob(wait < time_to(3))", "no joint law"),
        (JOBS, "frequency(s.arrival when wait > 1)", "belongs to a customer"),
        (JOBS, "mean(delay)", "a job's `wait` or `sojourn`"),
        (STACK, "mean(wait)", "ask for `sojourn`"),
        (BY_HAND, "mean(wait)", "has no `service`"),
        (BY_HAND, "mean(delay)", "a customer's `wait` or `sojourn`"),
        (DESK, "mean(served)", "must be a number"),
        (DESK.replace("jump 1", "jump down 1"), "mean(level)", "can't `jump down`"),
        (DESK.replace("discrete ", ""), "mean(level)", "holds work, not customers"),
        (DESK.replace("service Exp(1)", "servers 2"), "mean(level)", "needs a `service` time"),
        (DESK.replace("Exp(1)", "0"), "mean(level)", "above 0 and finite"),
        (DESK.replace("Exp(1)", "[1]"), "mean(level)", "takes a time"),
        (DESK.replace("Exp(1)", "1; servers 1.5"), "mean(level)", "whole number"),
        (DESK.replace("Exp(1)", "1; patience -1"), "mean(level)", "negative"),
        (DESK.replace("Exp(1)", "1; service 2"), "mean(level)", "set twice"),
        ("service Exp(1)", "1", "in a discrete queue"),
    ],
)
def test_errors(text, query, words):
    assert words in refusal(text, query)


@pytest.mark.parametrize(
    "word", ["service", "servers", "patience", "wait", "sojourn", "served", "before", "integral"]
)
def test_the_new_words_are_still_free_as_names(word):
    """M/M/1 at the load 1/2 has the mean level 1, and P(level > 1) = 1/4."""
    queue = "discrete queue Q {{ {}; at rate 1 {{ jump 1 }}; at rate {} {{ jump down 1 }} }}"
    assert ask(f"param {word} = 2\n" + queue.format("", word), f"mean(level) * {word}") == close(2)
    assert ask(queue.format(f"let {word} = 2 * level", 2), f"mean({word})") == close(2)
    assert ask(queue.format(f"var {word} in 2..2; at rate 1 {{ {word} = 2 }}", word), "mean(level)") == close(
        1
    )
    earlier = f"{BY_HAND}\nquery {word} = 1"
    assert ask(earlier, f"prob(level > {word}) + {word}") == close(1.25)
    states = f"source S {{ state {word}; state b; {word} -> b at 1; b -> {word} at 3 }}"
    assert ask(f"{states}\nqueue Q {{ source s = S }}", f"mean(s.{word})") == close(0.75)
    assert ask(f"let {word}(x) = 2 * x\n{BY_HAND}", f"mean({word}(level))") == close(2)


def test_a_query_that_measures_its_namesake_hides_it_only_outside_measures(asked):
    value, seen = asked(f"{DESK}\nquery wait = 5 * mean(wait)", "prob(wait > 2) + wait")
    assert value == 6
    assert [measure.family for _, measure in seen] == ["customer"] * 2


def test_names_that_could_mean_two_things_get_a_warning(asked):
    (found,) = warnings_of(f"{DESK}\nquery wait = mean(wait)\nquery odd = prob(sojourn > wait)")
    assert "not the query `wait`" in found
    (found,) = warnings_of(f"{DESK.replace('service', 'let wait = level; service')}\nquery w = mean(wait)")
    assert "hides the measure `wait`" in found


def test_a_template_with_jumps_down_lends_its_customers_to_its_twin(asked):
    _, [(plain, _), (twin, _)] = asked("queue Q = MMcK(1, 2, c = 3, K = 7)", "mean(level) + mean(wait)")
    assert plain.service is None
    assert (twin.name, twin.capacity, twin.service.servers.data) == (plain.name, 7, 3)


def test_a_file_may_still_define_the_new_templates_names():
    text = "queue Station(a) { inflow a; capacity 2 }\nqueue CallCentre = Station(1)"
    assert ask(text, "mean(level)") == 2


def test_fmt():
    text = "discrete queue Q {\nservice   (1+2)\n  servers [1,2][1]\npatience  Exp( 1 )\n}\n"
    tidy = "discrete queue Q {\n  service (1 + 2)\n  servers [1, 2][1]\n  patience Exp(1)\n}\n"
    assert formatted(SourceFile("a.mfq", text)) == tidy
