"""`decay_rate` and `effective_bandwidth`. Expected values are closed forms, solved in mpmath where they are implicit."""

import math

import mpmath as mp
import pytest
from helpers import ask, close, mfqc, program, refusal, warnings_of

import mfqlang

INF = math.inf
CLASSES = [(0.35, 0.65, 0.064), (2, 6, 1), (0.1, 1.9, 2)]
LINK = """
param n = 1000
param c = 400
queue Link {
  source traffic = n * OnOff(0.35, 0.65, 0.064) + n * OnOff(2, 6, 1) + n * OnOff(0.1, 1.9, 2)
  inflow traffic.rate
  outflow c
}"""


@pytest.fixture(autouse=True)
def _many_digits():
    with mp.workdps(60):
        yield


def on_off(tilt, on, off, peak):
    """Λ(θ) of Anick, Mitra and Sondhi's source."""
    with mp.workdps(700):
        a, b, gain = 1 / mp.mpf(on), 1 / mp.mpf(off), mp.mpf(tilt) * peak
        return (gain - a - b + mp.sqrt((gain - a - b) ** 2 + 4 * b * gain)) / 2


def root(function, low, high):
    low, high = mp.mpf(low), mp.mpf(high)
    assert function(low) < 0 < function(high)
    for _ in range(55):
        middle = mp.sqrt(low * high) if low > 0 else (low + high) / 2
        low, high = (middle, high) if function(middle) < 0 else (low, middle)
    return float(low)


def decay(body, kind="queue"):
    return ask(f"{kind} Q {{ {body} }}", "decay_rate")


@pytest.mark.parametrize("tilt", [1e-300, 1e-30, 1e-13, 1e-9, 1e-4, 1, 300, 1e9, 1e14])
@pytest.mark.parametrize("sign", [1, -1])
def test_on_off_at_any_tilt(tilt, sign):
    tilt *= sign
    expected = float(on_off(tilt, 2, 6, 3) / tilt)
    assert ask("", f"effective_bandwidth(OnOff(2, 6, 3), {tilt})") == close(expected)


def test_the_mean_the_peak_and_the_trough():
    found = ask(
        "let s = 5 * GilbertElliott(3, 1, 8, 2)", "[effective_bandwidth(s, x) for x in [0, inf, -inf]]"
    )
    assert found == close([32.5, 40, 10])


@pytest.mark.parametrize(("time", "amount"), [(1e-9, 1e12), (1e7, 1e-9), (1e-6, 1e-20), (1e20, 1e30)])
def test_any_units(time, amount):
    speed = amount / time
    body = f"source s = OnOff({time}, {2 * time}, {2 * speed}); inflow s.rate; outflow {speed}"
    assert decay(body) == close(0.5 / amount)


@pytest.mark.parametrize("gap", [1e-2, 1e-4, 2e-6])
def test_near_saturation_and_near_the_peak(gap):
    for drain in (1 + gap, 4 - gap):
        expected = 1 / (4 - mp.mpf(drain)) - 1 / (3 * mp.mpf(drain))
        assert decay(f"source s = OnOff(1, 3, 4); inflow s.rate; outflow {drain!r}") == close(expected, 1e-9)


def test_a_load_too_near_1_warns():
    text = "queue Q { source s = OnOff(1, 3, 4); inflow s.rate; outflow 1 + 1e-9 }\nquery d = decay_rate"
    assert any("full load" in each for each in warnings_of(text))


@pytest.mark.parametrize("copies", [1000, 10**9])
def test_no_joint_states_in_run_check_or_explain(copies, tmp_path):
    expected = root(lambda x: sum(on_off(x, *each) for each in CLASSES) - 0.4 * x, 1e-3, 10)
    assert ask(LINK, "decay_rate", n=copies, c=0.4 * copies) == close(expected)
    path = tmp_path / "link.mfq"
    path.write_text(f"import std.sources\n{LINK}\nquery d = decay_rate")
    for command in ("check", "explain"):
        done = mfqc(command, path, "-D", f"n={copies}", "-D", f"c={0.4 * copies}")
        assert (done.status, done.err) == (0, "")
    assert "growth rates" in done.out


def test_only_the_queue_that_needs_its_states_gets_them():
    small = "queue Small { outflow 1; variance 1 }"
    queries = "query d = decay_rate of Link\nquery m = mean(level) of Small"
    assert program(f"{LINK}\n{small}\n{queries}").check({"n": 1e9, "c": 4e8}) is None


def test_a_sum_of_many_different_sources():
    body = "source s = sum([OnOff(1, k, 1) for k in 1..60]); inflow s.rate; outflow 5"
    expected = root(lambda x: sum(on_off(x, 1, k, 1) for k in range(1, 61)) - 5 * x, 1e-3, 10)
    assert decay(body) == close(expected)


def test_varying_servers_and_scaled_rates():
    body = """source s = 5000 * OnOff(1, 3, 2); source m = 3000 * FailingServer(1, 9, 1)
    inflow 0.5 * s.rate + 100; outflow m.rate / 2 + 200"""
    expected = root(lambda x: 5000 * on_off(x, 1, 3, 1) + 3000 * on_off(-x, 9, 1, 0.5) - 100 * x, 1e-3, 10)
    assert decay(body) == close(expected)


@pytest.mark.parametrize("copies", [8, 1000])
def test_copies_that_a_flow_ties_together(copies):
    """The `max` changes nothing, but it makes the copies one chain."""
    body = f"""source s = {copies} * OnOff(1, 3, 2); source t = 1e6 * OnOff(1, 1, 1e-6)
    inflow max(s.rate, 0) + t.rate; outflow {0.6 * copies + 1}"""
    surplus = lambda x: copies * (on_off(x, 1, 3, 2) - 0.6 * x) + 1e6 * on_off(x, 1, 1, 1e-6) - x  # noqa: E731
    assert decay(body) == close(root(surplus, 1e-3, 10), 1e-10)


ONE = "source s = OnOff(1, 2, 2); "
CLOSED_FORMS = {
    "peak below the drain": (ONE + "inflow s.rate; outflow 3", INF),
    "peak at the drain": ("source s = 3 * OnOff(1, 2, 0.1); inflow s.rate; outflow 0.3", INF),
    "no input": ("outflow 1", INF),
    "top regime": (ONE + "inflow s.rate; outflow if level > 5 then 1 else 0.1", 0.5),
    "throttled peak": (
        "source s = 1e6 * OnOff(1, 2, if level > 5 then 2 else 3); inflow s.rate; outflow 1e6",
        0.5,
    ),
    "slowed moves": (
        "source s = 1e6 * OnOff(1, if level > 5 then 2 else 1, 2); inflow s.rate; outflow 1e6",
        0.5,
    ),
    "a regime that can't be crossed": (ONE + "inflow s.rate; outflow if 3 < level < 4 then 2 else 1", INF),
    "overload that is never reached": (ONE + "inflow s.rate; outflow if 3 < level < 4 then 2 else 0.1", INF),
    "a level that can't be crossed": (ONE + "inflow s.rate; outflow if level == 3 then 2 else 1", INF),
    "never leaves 0": (ONE + "inflow if level > 0 then s.rate else 0; outflow 1", INF),
    "hysteresis": (
        """source s = 1e6 * OnOff(1, 2, 2); var fast in 0..1 = 0; inflow s.rate; outflow 5e5 * (1 + fast)
        on reach 10 { fast = 1 }; on reach 5 { fast = 0 }""",
        0.5,
    ),
    "a handler that turns the level back": (
        ONE
        + "var n in 0..1 = 0; inflow s.rate; outflow 1 + 2 * n; at rate 1 { n = 0 }; on reach 4 { n = 1 }",
        INF,
    ),
    "a state that would rise, but can't get there": (
        """var n in 0..2 = 0; at rate 1 { n = mod(n + 1, 3) }; outflow 1
        inflow if n == (if level >= 4 then 2 else 0) then 2 else 0""",
        INF,
    ),
    "a slow class on the way": (
        "var woke in 0..1 = 0; inflow 2 - 2 * woke; outflow 1; at rate 0.3 { woke = 1 }; on empty { woke = 0 }",
        0.3,
    ),
    "a start that is forgotten": (
        ONE + "var old in 0..1 = 0; inflow s.rate + 9 * (1 - old); outflow 1; at rate 1e-3 { old = 1 }",
        0.5,
    ),
    "a leaking tank": (ONE + "inflow s.rate; outflow 0.1 * level; variance 1", INF),
    "absorbed for ever": ("outflow 1; variance 1; boundary lower absorbing", INF),
    "Brownian": ("outflow 1.5; variance 4", 0.75),
    "Brownian copies": ("source s = 1e6 * GilbertElliott(1, 1, 2, 2); outflow 1e6; variance s.rate", 1),
    "M/M/1 work": ("outflow 1; at rate 0.25 { jump Exp(2) }", 1.75),
    "jumps both ways": ("at rate 1 { jump Exp(1) }; at rate 3 { jump down Exp(1) }", 0.5),
    "jumps only from below": ("outflow 1; at rate 1 when level < 5 { jump Exp(3) }", 3),
    "a slower jump from below": (
        "outflow 1; at rate 0.1 { jump if level == 0 then Exp(0.2) else Exp(1) }",
        0.2,
    ),
    "a vacation": ("outflow 1; at rate 0.1 { jump Exp(1) }; on empty { jump Gamma(0.5, 0.2) }", 0.2),
    "bounded jumps from below": ("outflow 1; at rate 1 when level < 5 { jump 2.5 }", INF),
    "a heavy jump from below": ("outflow 1; at rate 1 when level < 5 { jump LogNormal(1, 1) }", 0),
    "a heavy jump": ("outflow 1; at rate 0.5 { jump Pareto(2.5, mean = 1) }", 0),
    "a stretched jump": ("outflow 1; at rate 0.5 { jump Weibull(0.9, mean = 1) }", 0),
    "a phase that is never entered": ("outflow 1; at rate 0.25 { jump HyperExp([1, 0], [2, 0.1]) }", 1.75),
    "a heavy time on": ("source s = OnOff(Pareto(2.5, mean = 1), 3, 2); inflow s.rate; outflow 1", 0),
    "a heavy source at its peak": (
        ONE + "source h = OnOff(LogNormal(1, 4), 3, 2); inflow s.rate + h.rate; outflow 3",
        0.5,
    ),
    "fixed times": ("source s = PhaseOnOff(1, 3, 2); inflow s.rate; outflow 1", INF),
    "bounded times": ("source s = OnOff(Uniform(1, 2), Uniform(2, 9), 2); inflow s.rate; outflow 1", INF),
    "colors that nothing reads": ("colors 2; outflow 1; at rate 0.25 { jump Exp(2) color 2 }", 1.75),
    "colors on top": ("colors 2; outflow 1; at rate 0.5 when top < 2 { jump Exp(1) color top + 1 }", 1),
    "a daily mean": (
        ONE + "source day = Clock(24); inflow s.rate; outflow 1 + 0.9 * sin(2 * pi * day.time / 24)",
        0.5,
    ),
    "daily arrivals": ("source day = Clock(24); outflow 1; at rate day.time / 48 { jump Exp(2) }", 1.75),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name):
    body, expected = CLOSED_FORMS[name]
    assert decay(body) == close(expected)


DISCRETE = {
    "M/M/1": ("at rate 1 { jump 1 }; at rate 3 { jump down 1 }", math.log(3)),
    "a light load": ("at rate 1e-12 { jump 1 }; at rate 1 { jump down 1 }", math.log(1e12)),
    "M/M/c": ("at rate 2 { jump 1 }; at rate min(level, 5) { jump down 1 }", math.log(2.5)),
    "servers": ("at rate 900 { jump 1 }; service Exp(1); servers 1000", math.log(1 / 0.9)),
    "servers by level": (
        "at rate 1 { jump 1 }; service Exp(1); servers if level > 3 then 3 else 1",
        math.log(3),
    ),
    "pairs": ("at rate 1 { jump 2 }; at rate 6 { jump down 1 }", math.log(2)),
    "a server for everyone": ("at rate 9 { jump 1 }; at rate level { jump down 1 }", INF),
    "patience": ("at rate 9 { jump 1 }; service Exp(1); patience Exp(1)", INF),
    "a heavy service": ("at rate 0.5 { jump 1 }; service LogNormal(1, 2); servers 2", 0),
    "balking": ("at rate 1 when level < 7 { jump 1 }; at rate 1 { jump down 1 }", INF),
    "a server that rests": (
        "source m = PhaseServer(Exp(3), if level > 0 then 1 else 0); at rate 1 { jump 1 }; on m.done { jump down 1 }",
        math.log(3),
    ),
    "a negative summand": (
        "source s = GilbertElliott(1, 1, 2, 2); at rate 3 - s.rate { jump 1 }; at rate 3 { jump down 1 }",
        math.log(3),
    ),
}


@pytest.mark.parametrize("name", DISCRETE)
def test_discrete_closed_forms(name):
    body, expected = DISCRETE[name]
    assert decay(body, "discrete queue") == close(expected)


def by_density(density, *points):
    return lambda t: mp.quad(lambda x: mp.exp(t * x) * density(x), points)


# Each has a mean of at most 1. With it is E exp(tX), and a t up to which that is finite.
LAWS = {
    "0.8": (lambda t: mp.exp(0.8 * t), 50),
    "Erlang(3, 4)": (lambda t: (1 - t / 4) ** -3, 3.999),
    "HyperExp([0.5, 0.5], [1, 4])": (lambda t: 0.5 / (1 - t) + 2 / (4 - t), 0.999),
    "Gamma(0.5, 2)": (lambda t: (1 - t / 2) ** -0.5, 1.9999),
    "Uniform(0.5, 1)": (lambda t: (mp.exp(t) - mp.exp(t / 2)) / (t / 2), 50),
    "Empirical([0.25, 1.5])": (lambda t: (mp.exp(t / 4) + mp.exp(1.5 * t)) / 2, 50),
    "Weibull(2, 1)": (lambda t: 1 + t * mp.sqrt(mp.pi) / 2 * mp.exp(t * t / 4) * mp.erfc(-t / 2), 50),
    "min(Exp(1), 2)": (lambda t: (t * mp.exp(2 * t - 2) - 1) / (t - 1), 50),
    "0.5 * (Gamma(0.5, 2) + 1)": (lambda t: (1 - t / 4) ** -0.5 * mp.exp(t / 2), 3.9999),
    "Mixture([0.5, 0.5], [0, Gamma(1.5, 1)])": (lambda t: 0.5 + 0.5 * (1 - t) ** -1.5, 0.999),
}


@pytest.mark.parametrize("law", LAWS)
def test_lundbergs_equation(law):
    transform, most = LAWS[law]
    expected = root(lambda x: 0.7 * (transform(x) - 1) - x, 1e-3, most)
    assert decay(f"outflow 1; at rate 0.7 {{ jump {law} }}") == close(expected)


@pytest.mark.parametrize("law", LAWS)
def test_the_length_of_an_m_g_c_queue(law):
    """z = E exp(λ (z - 1) S / c) at z = exp(θ)."""
    transform, most = LAWS[law]
    expected = math.log1p(root(lambda x: transform(x) - 1 - x / 0.7, 1e-3, most) / 0.7)
    assert decay(f"at rate 2.1 {{ jump 1 }}; service {law}; servers 3", "discrete queue") == close(expected)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("tilt", [1e-12, -0.3, 2, 5000])
def test_a_time_on_of_any_law(law, tilt):
    """Over a cycle, E exp(θA - ΛT) = 1."""
    transform, most = LAWS[law]

    def shortfall(rate):
        gain, discount = tilt * (2 - rate), 3 * tilt * rate
        is_finite = discount > -1 and (most == 50 or gain < round(most))
        return math.copysign(1, tilt) * (1 + discount - transform(gain) if is_finite else -1)

    expected = root(shortfall, 1e-9, 2 - 1e-12)
    assert ask("", f"effective_bandwidth(OnOff(Mixture([1], [{law}]), 3, 2), {tilt})") == close(expected)


@pytest.mark.parametrize(
    ("law", "density"),
    [
        ("LogNormal(mu = 0, sigma = 1)", lambda x: mp.npdf(mp.log(x)) / x),
        ("Pareto(1.5, 1)", lambda x: 1.5 * (1 + x) ** -2.5),
        ("Weibull(0.5, 1)", lambda x: mp.exp(-mp.sqrt(x)) / (2 * mp.sqrt(x))),
    ],
)
def test_a_heavy_time_off(law, density):
    """At the root, the drain of one time off undoes the gain of one time on."""
    found = decay(f"source s = OnOff(0.5, {law}, 2); inflow s.rate; outflow 1")
    with mp.workdps(25):
        assert by_density(density, 0, 1, 10, mp.inf)(-found) == close(1 - found / 2)


def test_the_peak_of_bounded_times():
    text = "let s = OnOff(Uniform(1, 2), Uniform(3, 9), 5)"
    assert ask(text, "[effective_bandwidth(s, x) for x in [inf, -inf]]") == close([2, 0.5])


def test_a_timer_that_races_and_counts():
    """An Erlang time by its transform, against the same time as phases: the idle variable forces those."""
    source = "source S { state a { rate = 3 }; state b; a -> b after Erlang(3, 2) emit x; a -> b at 0.4; b -> a at 0.2 }\n"
    body = "source s = S; var n in 0..1 = 0; outflow 2; on s.x { jump 0.5 %s }; inflow s.rate"
    found = [ask(source + f"queue Q {{ {body % extra} }}", "decay_rate") for extra in ("", "; n = 1 - n")]
    assert found[0] == close(found[1])


def test_renewal_arrivals_from_many_sources():
    """GI/M/1's σ = E exp(-μ (1 - σ) T), which copies keep if the service is scaled with them."""
    body = "source a = 1e6 * PhaseServer(Uniform(0, 2)); on a.done { jump 1 }; at rate 2e6 { jump down 1 }"
    sigma = root(lambda z: z - (1 - mp.exp(-4 * (1 - z))) / (4 * (1 - z)), 0.01, 0.9)
    assert decay(body, "discrete queue") == close(-math.log(sigma))


def test_poisson_arrivals_at_the_rate_of_many_sources():
    body = "source s = 1e9 * OnOff(1, 3, 2); at rate s.rate { jump 1 }; at rate 1e9 { jump down 1 }"
    expected = root(lambda x: on_off(mp.expm1(x), 1, 3, 2) + mp.expm1(-x), 1e-3, 5)
    assert decay(body, "discrete queue") == close(expected)


DAILY = "queue Q {{ source day = Clock(24); source s = 1e6 * OnOff(1, {off}, {peak}); inflow s.rate; outflow 1e6 }}"


@pytest.mark.parametrize("tilt", [1e-14, 0.4, -2, 200])
def test_a_source_that_changes_with_the_hour(tilt):
    """The largest eigenvalue of the product of the two exponentials."""
    text = DAILY.format(off="if day.time < 8 then 5 else 2", peak="if day.time < 8 then 1 else 2")
    night, day = (mp.matrix([[-b, b], [1, mp.mpf(tilt) * r - 1]]) for b, r in ((mp.mpf(1) / 5, 1), (0.5, 2)))
    values = mp.eig(mp.expm(8 * night) * mp.expm(16 * day), right=False)
    expected = 1e6 * mp.log(max(map(abs, values))) / 24 / tilt
    assert ask(text, f"effective_bandwidth(s, {tilt})") == close(float(expected))


def test_a_source_that_changes_smoothly():
    """Against a numerical solution of Floquet's equation."""
    import numpy as np
    from scipy.integrate import solve_ivp

    found = ask(DAILY.format(off=2, peak="4 * max(0, sin(2 * pi * day.time / 24))"), "decay_rate")

    def slope(time, flat):
        gain = found * 4 * max(0, math.sin(math.pi * time / 12))
        return (flat.reshape(2, 2) @ [[-0.5 - found, 0.5], [1, gain - 1 - found]]).ravel()

    flat = np.eye(2).ravel()
    for span in ((0, 12), (12, 24)):
        flat = solve_ivp(slope, span, flat, "DOP853", rtol=1e-13, atol=1e-16).y[:, -1]
    assert np.abs(np.linalg.eigvals(flat.reshape(2, 2))).max() == close(1, 1e-10)


NETWORK = f"""network N {{
  {ONE} source t = OnOff(1, 2, 2)
  buffer a {{ inflow s.rate; outflow 1 }}
  buffer b {{ inflow a.output; outflow 0.9 }}
}}"""


def test_networks():
    assert ask(NETWORK, "a.decay_rate") == close(0.5)
    assert ask(NETWORK, "effective_bandwidth(s + t + OnOff(1, 2, 2), 0.5)") == close(3)
    assert "reads no other" in refusal(NETWORK, "b.decay_rate")
    assert "depends on a buffer's level" in refusal(NETWORK, "effective_bandwidth(a, 1)")
    assert "could mean several buffers" in refusal(NETWORK, "decay_rate")


def test_a_bandwidth_may_stand_anywhere():
    """A drain of the effective bandwidth at θ gives the decay rate θ."""
    text = """let c = effective_bandwidth(3 * OnOff(1, 2, 2), 0.7)
    queue Q { source s = 3 * OnOff(1, 2, 2); source t = OnOff(3, 1); inflow s.rate + t.rate
              outflow c + effective_bandwidth(t, 0.7) }"""
    assert ask(text, "decay_rate") == close(0.7)
    assert ask(text, "effective_bandwidth(s.rate + t.rate, 0.7) - mean(outflow)") == pytest.approx(
        0, abs=1e-12
    )


def test_a_queues_sources_can_be_added():
    text = f"queue Q {{ {ONE} source t = OnOff(1, 2, 2); inflow s.rate; outflow 1 }}"
    assert ask(text, "effective_bandwidth(s + 2 * OnOff(1, 2, 2) + t + OnOff(1, 2, 2), 0.5)") == close(5)


@pytest.mark.parametrize("tilt", [1e-9, 1e6, -50])
def test_hundreds_of_phases_do_not_overflow(tilt):
    """The same law, as a mixture of two Erlang laws and as one."""
    laws = "Mixture([0.5, 0.5], [Erlang(100, 100), Erlang(100, 100)])", "Erlang(100, 100)"
    found = [ask("", f"effective_bandwidth(OnOff({law}, Uniform(1, 3), 2), {tilt})") for law in laws]
    assert found[0] == close(found[1])


def test_a_source_that_reads_a_variable():
    text = """queue Q { var busy in 0..1 = 0; at rate 0.5 { busy = 1 }; at rate 1 { busy = 0 }
    source s = 7 * OnOff(1, 2, 1); source t = GilbertElliott(1, 1, 2 * busy, 2 * busy); capacity 1; inflow t.rate }"""
    assert ask(text, "effective_bandwidth(t, 0.5)") == close(1)


def test_the_words_can_still_be_names():
    queue = f"queue Q {{ {ONE} inflow s.rate; outflow 1 }}\n"
    found = program(queue + "query decay_rate = decay_rate\nquery twice = 2 * decay_rate").run()
    assert (found["decay_rate"], found["twice"]) == close((0.5, 1))
    found = program(
        queue
        + "query decay_rate = 7\nquery effective_bandwidth = 2\nquery b = decay_rate * effective_bandwidth"
    )
    assert found.run()["b"] == 14
    assert (
        ask(
            queue + "let decay_rate = 3\nlet effective_bandwidth(x) = 2 * x",
            "effective_bandwidth(decay_rate)",
        )
        == 6
    )
    assert ask("network N { buffer a { let decay_rate = 4; outflow 1 } }", "a.decay_rate") == 4


def test_a_search_finds_the_bandwidth():
    assert ask(LINK, "smallest c in 300..3000 where decay_rate >= 1") == pytest.approx(751.957295, rel=1e-6)


def test_a_simulation_gives_the_exact_values():
    (row,) = program(f"{LINK}\nquery d = decay_rate").simulate().rows
    assert (row.value, row.error) == (close(0.0867202771267629), None)


def test_verify_says_that_it_cannot(tmp_path):
    path = tmp_path / "link.mfq"
    path.write_text(f"import std.sources\n{LINK}\nquery d = decay_rate")
    done = mfqc("run", path, "--verify")
    assert done.status == 0
    assert "not verified" in done.err


REFUSALS = {
    "has a capacity of 3": (f"queue Q {{ {ONE} capacity 3; inflow s.rate; outflow 1 }}", "decay_rate"),
    "is unstable: its mean inflow": (LINK.replace("400", "300"), "decay_rate"),
    "is unstable": ("queue Q { source s = OnOff(1, 2, 3); inflow s.rate; outflow 1 }", "decay_rate"),
    "takes no `at time`": (LINK, "decay_rate at time 3"),
    "vary with `level`": (f"queue Q {{ {ONE} inflow s.rate; outflow min(level, 1) }}", "decay_rate"),
    "is a `Trace`": ("", "effective_bandwidth(Trace([1, 2], 1), 1)"),
    "takes a source, not the number 3": ("", "effective_bandwidth(3, 1)"),
    "no attribute or state `rate`": ("", "effective_bandwidth(Clock(1), 1)"),
    "infinite mean": ("", "effective_bandwidth(OnOff(1, Pareto(0.5, 1)), 1)"),
    "needs the joint states": (
        LINK.replace("inflow traffic.rate", "inflow min(traffic.rate, 900)"),
        "decay_rate",
    ),
    "runs on while": (
        "queue Q { source s = 2 * OnOff(Uniform(0, 1), 3); inflow min(s.rate, 1); outflow 0.5 }",
        "decay_rate",
    ),
    "depends on a buffer's level": (
        "queue Q { source s = OnOff(1, if level > 1 then 2 else 1); inflow s.rate; outflow 1 }",
        "effective_bandwidth(s, 1)",
    ),
    "never returns to": (
        "source S { state a { rate = 9 }; state b; a -> b at 1 }",
        "effective_bandwidth(S, 1)",
    ),
    "no single long run": (
        "source S { state a; state b { rate = 1 }; state c; a -> b at 1; a -> c at 1 }",
        "effective_bandwidth(S, 1)",
    ),
    "no queue to measure": ("", "decay_rate"),
}


@pytest.mark.parametrize("words", REFUSALS)
def test_refusals_by_run_and_by_check(words):
    text, query = REFUSALS[words]
    assert words in refusal(text, query)
    with pytest.raises(mfqlang.ModelError):
        program(f"{text}\nquery asked = {query}").check()
