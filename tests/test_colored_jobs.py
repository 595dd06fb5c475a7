"""`sojourn` in colored queues, against busy periods in closed form and the explicit chain of a stack."""

import math
import os

import numpy as np
import pytest
from helpers import ask, close, refusal, row
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.special import ive
from scipy.stats import poisson

MERGING = "queue Q { colors 1; outflow 1; at rate 0.5 { jump Exp(1) } }"


def busy_tail(time, rate=0.5):
    """Of M/M/1 with the service rate 1, from its density, which is a Bessel function."""
    root = math.sqrt(rate)
    decay = (1 - root) ** 2

    def density(u):
        return ive(1, 2 * root * (time + u)) * math.exp(-decay * u) / (root * (time + u))

    return quad(density, 0, np.inf, epsabs=0, epsrel=1e-12)[0] * math.exp(-decay * time)


def test_a_job_that_merges_stays_for_a_busy_period():
    assert ask(MERGING, "mean(sojourn)") == close(2)
    assert ask(MERGING, "variance(sojourn)") == close(1.5 / 0.5**3)


@pytest.mark.parametrize("time", [1, 30, 300, 2000])
def test_far_tails_keep_their_digits(time):
    found = row(MERGING, f"prob(sojourn > {time})")
    assert abs(found.value - busy_tail(time)) <= found.error + 1e-11 * found.value
    assert found.error < 1e-4 * found.value


def test_many_colors():
    """With room for a thousand jobs at the load 0.5, the limit has no effect on the digits."""
    text = "queue Q { colors 1000; outflow 1; at rate 0.5 when top < 1000 { jump Exp(1) color top + 1 } }"
    assert ask(text, "mean(sojourn)") == close(2)


@pytest.mark.parametrize("seed", range(3))
def test_against_the_chain_of_the_stack(seed):
    """Exponential jobs make the stack a count. A job at the depth n stays until the count is back at n."""
    rate, fails, repairs = np.random.default_rng(seed).uniform(0.3, 1.5, 3).tolist()
    text = f"""
    queue Q {{
      source m = FailingServer(2, mean_up = {1 / fails}, mean_down = {1 / repairs})
      colors 4; outflow m.rate
      at rate {rate} when top < 4 {{ jump Exp(1) color top + 1 }}
    }}"""
    chain = np.kron(np.eye(5), [[0, fails], [repairs, 0]]) + np.kron(np.eye(5, k=1), rate * np.eye(2))
    chain += np.kron(np.eye(5, k=-1), np.diag([2, 0]))
    chain -= np.diag(chain.sum(axis=1))
    found = np.linalg.solve(np.vstack([chain.T[1:], np.ones(10)]), np.eye(10)[-1])[:8].reshape(4, 2)

    def mean(f):
        return (
            sum(found[n] @ f(chain[2 * n + 2 :, 2 * n + 2 :])[:2].sum(axis=1) for n in range(4)) / found.sum()
        )

    assert ask(text, "mean(sojourn^2)") == close(mean(lambda a: 2 * np.linalg.inv(a @ a)))
    for time in (2, 400):
        tail, truth = row(text, f"prob(sojourn > {time})"), mean(lambda a, time=time: expm(a * time))
        assert abs(tail.value - truth) <= tail.error + 1e-11 * truth
        assert tail.error < 1e-5 * truth


def test_by_type():
    """Urgent jobs see M/M/1 among themselves. The others come only while no urgent one is there."""
    text = """
    queue Q {
      source urgent = Poisson(0.25); source other = Poisson(0.5)
      colors 2; outflow 1
      on urgent.arrival { jump Exp(1) color 2 }
      on other.arrival when top < 2 { jump Exp(1) color 1 }
    }"""
    assert ask(text, "mean(sojourn) seen by urgent.arrival") == close(4 / 3)
    assert ask(text, "mean(sojourn) seen by other.arrival") == close(2 * 4 / 3)
    assert ask(text, "prob(sojourn > 300) seen by urgent.arrival") == close(busy_tail(300, 0.25), 1e-6)


def test_jobs_that_come_on_empty():
    """A busy period from Exp(mean = 3) holds 3 other jobs on average, each with a busy period of its own."""
    text = "queue Q { colors 1; outflow 1; at rate 0.5 { jump Exp(1) }; on empty { jump Exp(mean = 3) } }"
    assert ask(text, "mean(sojourn)") == close((6 + 3 * 2) / 4)


def test_a_jump_down_can_end_a_stay():
    """Every stay has the law of a busy period, which the uncolored method finds."""
    text = "queue Q { colors 1; outflow 1; at rate 1 { jump Exp(1) }; at rate 1 { jump down Exp(2) } }"
    assert ask(text, "mean(sojourn)") == close(ask(text.replace("colors 1;", ""), "mean(busy.duration)"))


def test_a_heavy_tail():
    """The mean of a busy period needs only the mean size, and its variance the second moment."""
    text = "queue Q { colors 1; outflow 1; at rate 0.5 { jump Pareto(1.8, mean = 1) } }"
    assert ask(text, "mean(sojourn)") == close(2, 1e-5)
    assert ask(text, "variance(sojourn)") == math.inf


def test_there_is_no_wait():
    assert "wait" in refusal(MERGING, "mean(wait)")


@pytest.mark.parametrize("seed", range(int(os.environ.get("MFQ_EXAMPLES", 3))))
def test_errors_cover_far_tails_of_jobs_that_merge(seed):
    """The count of jobs above the tagged one, by uniformization, which adds only positive terms."""
    rate, fails, repairs = np.random.default_rng(seed).uniform([0.1, 0.1, 1], [0.6, 1, 3]).tolist()
    text = f"""
    queue Q {{
      source m = FailingServer(2, mean_up = {1 / fails}, mean_down = {1 / repairs})
      colors 1; outflow m.rate; at rate {rate} {{ jump Exp(1) }}
    }}"""
    time, pace, most = 150, 6, 500
    moves, leaving = np.array([[0, fails], [repairs, 0]]), np.array([2 + fails, repairs]) + rate
    alive, truth = np.zeros((most, 2)), 0.0
    alive[0] = np.array([repairs, fails]) / (repairs + fails)
    for weight in poisson.pmf(np.arange(2 * time * pace), time * pace):
        truth += weight * alive.sum()
        change = alive @ moves
        change[1:] += rate * alive[:-1]
        change[:-1, 0] += 2 * alive[1:, 0]
        alive = alive * (1 - leaving / pace) + change / pace
    found = row(text, f"prob(sojourn > {time})")
    assert abs(found.value - truth) <= found.error + 1e-11 * truth
    assert found.error < 1e-4 * truth
