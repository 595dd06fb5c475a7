"""The formulas of docs/theory/, written out in plain NumPy, against mfqlang."""

import math

import numpy as np
import pytest
from numpy.linalg import inv, matrix_power
from scipy.linalg import expm, null_space
from scipy.special import erfc

import mfqlang
from mfqlang.solve import congestion, solve_colored

# Three on/off sources that wake at rate 1/2 and sleep at rate 1; the state is the number that are on.
MOVES = np.diag([1.5, 1.0, 0.5], 1) + np.diag([1.0, 2.0, 3.0], -1)
Q = MOVES - np.diag(MOVES.sum(axis=1))
DRIFT = np.arange(4) - 1.5


def link(more=""):
    return mfqlang.loads(
        "import std.sources\nqueue Link {\nsource calls = 3 * OnOff(mean_on = 1, mean_off = 2)\n"
        f"inflow calls.rate\noutflow 1.5\n{more}\n}}"
    )


def close(value):
    return pytest.approx(value, rel=1e-9)


def per_level(a, drift):
    """G of kernel.md, with the rising phases first, and their number."""
    moving, rest = np.r_[np.flatnonzero(drift > 0), np.flatnonzero(drift < 0)], np.flatnonzero(drift == 0)
    detour = a[np.ix_(moving, rest)] @ inv(-a[np.ix_(rest, rest)]) @ a[np.ix_(rest, moving)]
    return (a[np.ix_(moving, moving)] + detour) / np.abs(drift[moving])[:, None], int((drift > 0).sum())


def layer(a, drift, width):
    """Tu, Ru, Td and Rd, from a thin layer by doubling."""
    g, up = per_level(a, drift)
    doublings = max(0, math.ceil(math.log2(width * np.abs(g).sum(axis=1).max())))
    e = expm(g * np.where(np.arange(len(g)) < up, 1, -1) * width / 2**doublings)
    td = inv(e[up:, up:])
    ru, rd = -e[:up, up:] @ td, td @ e[up:, :up]
    tu = e[:up, :up] + ru @ e[up:, :up]
    for _ in range(doublings):
        v = inv(np.eye(up) - ru @ rd)
        tu, ru, td, rd = (
            tu @ v @ tu,
            ru + tu @ v @ ru @ td,
            td @ (np.eye(len(td)) + rd @ v @ ru) @ td,
            rd + td @ rd @ v @ tu,
        )
    return tu, ru, td, rd


def first_return(a, drift):
    """Ψ and K."""
    (g, up), psi = per_level(a, drift), layer(a, drift, 1e3)[1]
    return psi, g[:up, :up] + psi @ g[up:, :up]


def null_row(generator):
    row = null_space(generator.T, rcond=1e-10)[:, 0]
    return row / row.sum()


def leaving_zero():
    """The link's mass at 0 and the flux that leaves it, on one scale."""
    mass = null_row(Q[:2, :2] + Q[:2, 2:] @ first_return(Q, DRIFT)[0])
    return mass, mass @ Q[:2, 2:]


@pytest.mark.parametrize("drift", [DRIFT, np.arange(4) - 1.0], ids=["stable", "zero drift, one resting"])
def test_a_thin_layer_doubles_to_the_congestion_matrices(drift):
    tu, ru, _, rd = layer(Q, drift, 7.0)
    found = congestion(Q, drift, 7.0)
    assert (found.m, found.psi, found.h) == (close(tu), close(ru), close(rd))


def test_the_law_from_psi_alone():
    (psi, k), (mass, flux) = first_return(Q, DRIFT), leaving_zero()
    spread = np.hstack([np.eye(2), psi]) @ (1 / np.abs(DRIFT[[2, 3, 0, 1]]))
    total = mass.sum() + flux @ inv(-k) @ spread
    assert link().query("prob(level > 2)") == close(flux @ expm(2 * k) @ inv(-k) @ spread / total)


def test_the_birth_death_spectrum():
    z, h = np.linalg.eig(Q / DRIFT[:, None])
    law, h = null_row(Q), h / h[0]
    tail = 0
    for i in np.flatnonzero(z < -1e-9):
        a = -(law @ DRIFT) * np.prod(1 - z[i] / z[z > 1e-9]) / (law * DRIFT @ h[:, i] ** 2)
        tail += a * (law @ h[:, i]) * np.exp(2 * z[i])
    assert link().query("prob(level > 2)") == close(tail)


def test_a_jump_is_a_rise_that_takes_no_time():
    arrival, service = 0.6, 1.5
    psi, k = first_return(np.array([[-arrival, arrival], [service, -service]]), np.array([-1.0, 1.0]))
    busy = arrival * (inv(-k) @ psi).item()
    queue = mfqlang.loads("queue Work { outflow 1; at rate 0.6 { jump Exp(1.5) } }")
    assert queue.query("prob(level > 2)") == close(busy * math.exp(2 * k.item()) / (1 + busy))


@pytest.mark.parametrize("speed", [3.0, 10.0])
def test_a_brownian_phase_is_two_phases_of_any_speed(speed):
    # From level 1, with drift -1 and variance 4, until level 0 absorbs: the transform at s = 1/2.
    r, variance, s = -1.0, 4.0, 0.5
    down, up = speed * (speed - r) / variance, speed * (speed + r) / variance
    a, drift = np.array([[-down, down], [up, -up]]) - s / 2, np.array([speed, -speed])
    psi = first_return(a, drift)[0].item()
    tu, ru, td, rd = (block.item() for block in layer(a, drift, 1.0))
    # The start feeds each copy by half. Level 0 sends -a back, and absorbs 2a.
    _, arriving = np.linalg.solve([[1 - psi * rd, psi * tu], [-td, 1 + ru]], [(1 + psi) / 2, 0])
    queue = mfqlang.loads("queue Noise { outflow 1; variance 4; start level 1 }")
    assert queue.query("mean(exp(-0.5 * time_to(0)))") == close(2 * arriving)


@pytest.mark.parametrize(("rule", "gamma"), [("stratonovich", 0.5), ("ito", 1.0)])
def test_a_brownian_threshold_shares_its_flux(rule, gamma):
    # With no drift the two reflecting ends return all flux, so a = o is a fixed point of the threshold's map.
    speeds, variances = np.array([2.0, 5.0]), np.array([1.0, 4.0])
    z = variances**gamma / speeds
    routing = np.outer(np.ones(2), 2 * z[::-1] / z.sum()) - np.eye(2)
    density = null_row(routing - np.eye(2)) / speeds
    queue = mfqlang.loads(
        f"queue Noise {{ capacity 2; variance if level < 1 then 1 else 4; calculus {rule} }}"
    )
    assert queue.query("prob(level < 1)") == close(density[0] / density.sum())


def test_colors_fold_down_and_climb_up():
    drift = np.array([-2.0, -1.0, 1.0])
    starts = {(0, 1): [0.5, 1, 0], (0, 2): [0.2, 0, 0], (1, 2): [0.3, 0.1, 0.4]}
    lifts = {pair: np.outer(rates, [0, 0, 1]) for pair, rates in starts.items()}
    color_moves = [
        [[0, 1, 0], [2, 0, 0], [0, 0, 0]],
        [[0, 1, 0.5], [2, 0, 1], [3, 1, 0]],
        [[0, 2, 1], [1, 0, 0.2], [1, 4, 0]],
    ]
    blocks = []
    for color, moves in enumerate(np.array(color_moves)):
        lifted = sum(rates.sum(axis=1) for (below, _), rates in lifts.items() if below == color)
        blocks.append(moves - np.diag(moves.sum(axis=1) + lifted))
    psi, k, w = {}, {}, {}
    for c in (2, 1, 0):
        folded = blocks[c] + sum(lifts[c, top][:, 2:] @ psi[top] for top in range(c + 1, 3))
        if c:
            returns, k[c] = first_return(folded, drift)
            psi[c], w[c] = np.c_[returns, 0], np.c_[returns, 1] / np.abs(drift)
    mass = [np.r_[null_row(folded[:2, :2]), 0]]
    for c in (1, 2):
        mass.append(sum(mass[b] @ lifts[b, c][:, 2:] for b in range(c)) @ inv(-k[c]) @ w[c])
    mass = np.array(mass) / np.sum(mass)
    density = mass[0] @ lifts[0, 1][:, 2:] @ expm(0.5 * k[1]) @ w[1]
    density = density @ lifts[1, 2][:, 2:] @ expm(0.25 * k[2]) @ w[2]
    found = solve_colored(blocks, [drift, drift], lifts)
    assert (found.top, found.density([0.5, 0.25])) == (close(mass), close(density))


def busy_transform(s):
    flux = leaving_zero()[1]
    return flux @ first_return(Q - s * np.eye(4), DRIFT)[0].sum(axis=1) / flux.sum()


def test_the_fourier_series_at_a_fixed_time():
    time, damping, count = 2.0, 25, 56
    k = np.arange(count)
    rates = (damping + 2j * np.pi * k) / (2 * time)
    weights = erfc(math.sqrt(132) * (k / count - 0.5)) / 2 * np.where(k, 1, 0.5) * (-1.0) ** k
    value = math.exp(damping / 2) / time * (weights @ [busy_transform(s) / s for s in rates]).real
    # Rounding is magnified by exp(damping / 2), and the truncation error is allowed 1e-8.
    assert link().query("prob(busy.duration <= 2)") == pytest.approx(value, abs=1e-8)


def test_an_erlang_horizon_is_a_taylor_coefficient():
    stages, rate = 5, 2.5
    z = 10 ** (-3.3 / stages) * np.exp(2j * np.pi * np.arange(4 * stages) / (4 * stages))
    value = np.mean([busy_transform(rate * (1 - point)) / (1 - point) / point ** (stages - 1) for point in z])
    assert link().query("prob(busy.duration < Erlang(5, 2.5))") == close(value.real)


def test_the_peak_and_the_number_of_spells():
    start = leaving_zero()[1] / leaving_zero()[1].sum()
    tu, _, _, rd = layer(Q, DRIFT, 3.0)
    spell = inv(-Q[2:, 2:]) @ Q[2:, :2]
    assert link().query("prob(busy.peak > 3)") == close(start @ tu.sum(axis=1))
    # Only the state with two sources on can start a busy period, so the capacity does not change the start.
    more_than_two = start @ tu @ matrix_power(spell @ rd, 2).sum(axis=1)
    assert link("capacity 3").query("prob(busy.overflows > 2)") == close(more_than_two)
