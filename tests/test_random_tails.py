"""The two measures of the tail on seeded random models, against the layer kernel and against mpmath."""

import math
import os
import warnings

import mpmath as mp
import numpy as np
import pytest
from helpers import ask, close, program

import mfqlang

SEEDS = range(int(os.environ.get("MFQ_EXAMPLES", "0")) or 25)


def random_queue(random):
    """Many rates are 0 on one side of a threshold, so that states and regimes are often out of reach."""
    is_discrete = random.random() < 0.3

    def chance(p):
        return random.random() < p

    def number(low=0.2, high=2.0):
        return f"{random.uniform(low, high):.4f}"

    def by_level(low=0.2, high=2.0, p=0.3):
        if not chance(p):
            return number(low, high)
        sides = [number(low, high), "0" if chance(0.5) else number(low, high)]
        random.shuffle(sides)
        condition = random.choice(["level > 2", "level >= 4", "level == 0", "2 < level < 4", "level == 2"])
        return f"(if {condition} then {sides[0]} else {sides[1]})"

    def size():
        if is_discrete:
            return str(random.integers(1, 4))
        return random.choice([f"Exp({number(0.5, 4)})", f"HyperExp([0.3, 0.7], [{number(1, 3)}, 5])"])

    lines = [
        f"source s = {random.integers(1, 3)} * Three({', '.join(by_level(p=0.1) for _ in range(4))}, {by_level()})",
        f"source t = OnOff({number()}, {random.choice([number(), 'Erlang(2, 1)'])}, {number()})",
        "var n in 0..1 = 0",
    ]
    offered = random.choice(["s.rate + t.rate", "max(s.rate, t.rate)", "s.rate + 2 * n", "s.rate * (1 + n)"])
    drain = f"{by_level(1, 4, 0.5)} + {number(0, 1)} * {random.choice(['n', 't.off', '0'])}"
    if is_discrete:
        lines += [f"at rate {offered} {{ jump 1 }}", f"at rate {drain} {{ jump down 1 }}"]
    else:
        lines += [f"inflow {offered}", f"outflow {drain}"]
        lines += [f"variance {by_level()} * {random.choice(['1', 't.on'])}"] * chance(0.2)
    extras = [
        f"at rate {by_level(0.05, 0.3, 0.6)} {{ jump {size()} }}",
        f"at rate {by_level(0.05, 0.3)} * t.on {{ jump down {size()} }}",
        f"on s.step when level < 3 {{ jump {size()} }}",
        "on s.step { n = 1 - n }",
        "on reach 4 { n = 1 }; on reach 2 { n = 0 }",
        f"at rate {number(0.05, 1)} {{ n = 0 }}; on empty {{ n = 1 }}",
        f"on empty {{ jump {size()} }}",
        f"on reach 3 {{ jump down {size()} }}",
        f"start level {random.integers(1, 7)}",
    ]
    lines += [line for line in extras if chance(0.17)]
    source = """source Three(a, b, c, d, peak) { state x; state y { rate = 0.3 }; state z { rate = peak }
    x -> y at a emit step; y -> z at b; z -> x at c; y -> x at d }"""
    return source + f"\n{'discrete ' * is_discrete}queue Q {{\n" + "\n".join(lines) + "\n}"


@pytest.mark.parametrize("seed", SEEDS)
def test_the_decay_rate_is_the_slope_of_the_far_tail(seed):
    text = random_queue(np.random.default_rng([21, seed]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mfqlang.ModelWarning)
        try:
            is_bounded = ask(text, "prob(level > 50)") == 0
        except mfqlang.ModelError as problem:
            # A queue without a single long run may still have a single decay rate.
            if "unstable" in problem.diagnostic.message:
                with pytest.raises(mfqlang.ModelError):
                    ask(text, "decay_rate")
            return
        found = ask(text, "decay_rate")
        if found > 30:  # the tail is then past what a double holds
            assert is_bounded, text
            return
        # A multiple of 6, since the tail of batches of 2 or 3 may be periodic.
        x = 6 * math.ceil(25 / found) if found < 10 else 120 / found
        tails = program(text).query(f"[prob(level > 7 + k * {x!r}) for k in [1, 2, 3]]")
    assert tails.all(), text
    near, far = -np.diff(np.log(tails)) / x
    # Where a second mode is nearly as slow, the kernel's slope is still moving, and that is its error.
    assert abs(found - far) <= 1e-9 * found + 5 * abs(far - near), text


@pytest.mark.parametrize("seed", SEEDS)
def test_stiff_chains_keep_their_digits(seed):
    random = np.random.default_rng([22, seed])
    size = random.integers(2, 7)
    rates = 10 ** random.uniform(-6, 6, (size, size)) * (random.random((size, size)) < 0.4)
    rates[np.arange(size), np.arange(1, size + 1) % size] = 10 ** random.uniform(-6, 6, size)
    np.fill_diagonal(rates, 0)
    flows = (10 ** random.uniform(-3, 3, size) * (np.arange(size) > 0) * (random.random(size) < 0.7)).tolist()
    flows[-1] = flows[-1] or 1.0
    tilt = float(random.choice([-1, 1]) * 10 ** random.uniform(-20, 20))
    states = [f"state s{i} {{ rate = {flow!r} }}" for i, flow in enumerate(flows)]
    moves = [f"s{i} -> s{j} at {float(rates[i, j])!r}" for i, j in np.argwhere(rates)]
    with mp.workdps(150):
        matrix = mp.matrix(rates.tolist())
        for i in range(size):
            matrix[i, i] = mp.mpf(tilt) * flows[i] - mp.fsum(rates[i].tolist())
        expected = float(max(value.real for value in mp.eig(matrix, right=False)) / tilt)
    found = ask(f"source S {{ {'; '.join(states + moves)} }}", f"effective_bandwidth(S, {tilt!r})")
    assert found == close(expected, 1e-10)


@pytest.mark.parametrize("seed", SEEDS[::6])
def test_timers_by_their_transforms_and_by_their_phases(seed):
    """A variable that nothing reads makes the same timers into phases of a Markov chain."""
    random = np.random.default_rng([23, seed])
    a, b, c, d, e = random.uniform(0.2, 2, 5).round(3)
    laws = [f"Erlang({random.integers(2, 6)}, {a})", f"HyperExp([0.2, 0.8], [{b}, 4])", f"Fit({c}, 0.3)"]
    first, second = random.permutation(laws)[:2]
    source = f"""source S {{ state x {{ rate = {d} / 2 }}; state y; state z {{ rate = 2 }}
    x -> y after {first} emit go; y -> z after {second}; z -> x at 1 + {e}; x -> z at {b}; y -> y at {a} emit go }}"""
    jump = random.choice(["jump 0.2", "jump down Exp(1)", "jump Uniform(0, 0.5)"])
    found = [
        ask(
            f"{source} \n queue Q {{ source s = S; {idle}; inflow s.rate; outflow 1.95; on s.go {{ {jump}; {change} }} }}",
            "decay_rate",
        )
        for idle, change in (("let n = 0", ""), ("var n in 0..1 = 0", "n = 1 - n"))
    ]
    assert found[0] == close(found[1], 1e-10)


@pytest.mark.parametrize("seed", SEEDS[::9])
def test_rates_that_depend_on_the_color_on_top(seed):
    a, b, c, d = np.random.default_rng([24, seed]).uniform(0.2, 1, 4).round(3)
    text = f"""queue Q {{ colors 3; source s = OnOff({a}, 4, 3); inflow s.rate; outflow 1.5 + {b} * mod(top, 2)
    at rate {c} / 2 when top < 3 {{ jump Erlang(2, 2 + {d}) color top + 1 }} }}"""
    found = ask(text, "decay_rate")
    near, far = (
        -np.diff(np.log(ask(text, f"[prob(level > k * 150 / {found!r}) for k in 1..3]"))) * found / 150
    )
    assert abs(found - far) <= 1e-9 * found + 5 * abs(far - near)
