"""Our side of each benchmark. A function does any set-up, and gives the work: from model text to one number."""

from collections.abc import Callable

import numpy as np
from problems import PRIORITY_LINK, REGIME_CAPACITY, dense_problem
from timing import example, from_text

import mfqlang
from mfqlang.cme import concentrated_shape

Work = Callable[[], float]


def multiplexer(sources: int) -> Work:
    text = """import std.sources
    param N = 10
    queue Link { source calls = N * OnOff(mean_on = 1, mean_off = 2.5); inflow calls.rate; outflow 0.37 * N + 0.013 }
    query backlog = mean(level)"""
    return lambda: float(mfqlang.loads(text).run({"N": sources}, max_states=sources + 1)["backlog"])


def dense(size: int, is_slow: bool = False) -> Work:
    generator, drift = dense_problem(size, is_slow)
    text = (
        "import std.sources\nparam Q = 0; param r = 0\nqueue Link { source s = Markov(Q, r); inflow s.rate }"
    )
    return from_text(text, "mean(level)", Q=generator, r=drift)


def slow_dense(size: int) -> Work:
    return dense(size, is_slow=True)


def regimes(count: int) -> Work:
    text = f"""import std.sources
    param K = 1
    queue Atm {{
      source cells = 10 * OnOff(mean_on = 2.5, mean_off = 1)
      capacity {REGIME_CAPACITY}
      outflow 5.5
      for k in 0..K - 1 {{
        regime band[k] when level >= k * {REGIME_CAPACITY} / K {{
          inflow (1.5 - 0.5 * k / K) * cells.on
          variance 0.2 - 0.1 * k / K
        }}
      }}
    }}"""
    return from_text(text, "mean(level)", K=count)


def lcfs(colors: int) -> Work:
    return from_text(example("lcfs_loss.mfq"), "mean(top)", N1=colors, share=0.95)


def table_1(order: int) -> Work:
    query = f"prob(level > x or level == 100) at time CME({order}, mean = 100) for x in 0..100 step 10"
    work = from_text(example("ten_sources.mfq"), query)

    def afresh() -> float:
        concentrated_shape.cache_clear()
        return float(np.asarray(work())[5])

    return afresh


def cascade(depth: int) -> Work:
    return from_text(example("cascade.mfq"), "mean(n)", C=depth, N=5)


def priority(drain: int) -> Work:
    generator, upper, lower = PRIORITY_LINK
    text = f"""import std.sources
    network Link {{
      source mode = Markov({generator}, {upper})
      buffer urgent {{ inflow mode.rate; outflow {drain} }}
      buffer bulk {{ inflow {lower}[mode.index]; outflow {drain} - urgent.output }}
    }}"""
    return from_text(text, "prob(bulk.delay > 0.5)")
