"""Where `run` and `simulate` must read a model with laws or clocks in the same way."""

from helpers import ask, close, program


def both(text, query):
    (row,) = program(f"{text}\nquery q = {query}").simulate(seed=1, events=400_000).rows
    return ask(text, query), row


def test_a_jump_of_size_0_replaces_the_jump_that_it_meets():
    """So the level 2 acts as a capacity."""
    body = "outflow 1; at rate 0.8 { jump Exp(1) }"
    exact, row = both(f"queue W {{ capacity 5; {body}; on reach 2 {{ jump down 0 }} }}", "mean(level)")
    assert exact == close(ask(f"queue W {{ capacity 2; {body} }}", "mean(level)"))
    assert abs(row.value - exact) <= 2 * row.error


def test_a_clock_starts_at_0_among_stationary_sources():
    text = """queue W { source d = Clock(24); source s = OnOff(1, 2); capacity 5; start sources stationary
      inflow if d.time < 12 then 2 else 0; outflow 1 }"""
    exact, row = both(text, "mean(level) at time 3")
    assert [exact, row.value] == close([3, 3], 1e-6)
