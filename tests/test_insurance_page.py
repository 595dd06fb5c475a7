"""The numbers of docs/how-to/insurance-reserve.md against the scale function W of the reserve.

`test_docs.py` checks that the page's models give those numbers. With the premium c, the claim rate λ and the discount q,
c W(x) = 1 + ∫ W(x - y) (q + λ P(X > y)) dy, which is solved here on a grid by a damped Fourier transform.
"""

import re

import numpy as np
import pytest
from helpers import ROOT, campaign_only, close
from scipy.integrate import quad
from scipy.interpolate import CubicSpline
from scipy.special import ndtr

import mfqlang

PAGE = (ROOT / "docs" / "how-to" / "insurance-reserve.md").read_text("utf-8")
MEAN, SIGMA, RATE, PREMIUM, RESERVE = 0.04, np.sqrt(np.log(10)), 500, 22, 5
STEP, TOP = 2e-4, 20


def shown(name):
    return close(float(re.search(rf"^{re.escape(name)} +([\d.]+)", PAGE, re.MULTILINE)[1]), 1e-5)


def excess(x, power):
    """E (X - x)^power / power!, over the claims above x."""
    z = np.log(np.maximum(x, 1e-300) / MEAN) / SIGMA + SIGMA / 2
    tail, first, second = ndtr(-z), MEAN * ndtr(SIGMA - z), 10 * MEAN**2 * ndtr(2 * SIGMA - z)
    return [tail, first - x * tail, (second - 2 * x * first + x * x * tail) / 2][power]


def scale_function(discount):
    count, kept = 2**19, round(TOP / STEP)
    edges, damping = np.maximum(np.arange(count + 1) - 0.5, 0) * STEP, np.exp(-25 * np.arange(count) / count)
    kernel = (discount * np.diff(edges) - RATE * np.diff(excess(edges, 1))) / PREMIUM
    masses = np.fft.irfft(1 / (1 - np.fft.rfft(kernel * damping))) / damping / PREMIUM
    return CubicSpline((np.arange(kept) + 0.5) * STEP, np.cumsum(masses[:kept]))


def test_ruin_and_the_deficit():
    scale, margin = scale_function(0), PREMIUM - RATE * MEAN

    def at_ruin(function):
        """The reserve spends W(u) - W(u - y) per unit of level at y before ruin."""

        def density(y):
            return RATE * (scale(RESERVE) - (scale(RESERVE - y) if y < RESERVE else 0)) * function(y)

        spans = [(0, 0.1), (0.1, 4.9), (4.9, 5), (5, 50), (50, np.inf)]
        return sum(quad(density, *span, epsrel=1e-7)[0] for span in spans)

    ruin = 1 - margin * float(scale(RESERVE))
    assert ruin == shown("ruin")
    assert at_ruin(lambda y: excess(y, 1)) / ruin == shown("deficit")
    assert at_ruin(lambda y: excess(y + shown("deficit_99").expected, 0)) / ruin == close(0.01, 1e-5)
    assert 1 - margin * scale(shown("capital").expected) == close(0.005, 1e-5)


def test_the_best_barrier():
    """De Finetti's value is W(u) / W'(b), and the best barrier is where W' is least."""
    scale, barriers = scale_function(0.06), np.linspace(11, 11.4, 41)
    best = np.polynomial.Polynomial.fit(barriers, scale(barriers, 1), 4).deriv().roots()
    best = best[np.abs(best - 11.2).argmin()].real
    assert scale(RESERVE) / scale(10, 1) == shown("worth")
    assert best == shown("best.barrier")
    assert scale(RESERVE) / scale(best, 1) == shown("best")


@campaign_only
def test_ruin_within_a_year():
    """Against plain paths of the reserve, within four standard errors."""
    random, paths = np.random.default_rng(1), 100_000
    time, reserve, is_ruined = np.zeros(paths), np.full(paths, 5.0), np.zeros(paths, bool)
    while time.min() < 1:
        gaps = random.exponential(1 / RATE, paths)
        time += gaps
        reserve += PREMIUM * gaps - random.lognormal(np.log(MEAN) - SIGMA**2 / 2, SIGMA, paths)
        is_ruined |= (reserve < 0) & (time <= 1)
    found = mfqlang.loads(re.search(r"```mfq\n(.*?)```", PAGE, re.DOTALL)[1]).query(
        "prob(time_to(level < 0) <= 1)"
    )
    assert f"which is {found:.4f}" in PAGE
    assert found == pytest.approx(is_ruined.mean(), abs=4 * np.sqrt(found / paths))
