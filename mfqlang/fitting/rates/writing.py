"""A fitted model as the text of a source, in the data's units, and the chain that the text stands for."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import ceil, log10

import numpy as np

from mfqlang.fitting.rates.chain import Chain
from mfqlang.fitting.rates.cycles import Cycles
from mfqlang.solve.blocks import Array
from mfqlang.solve.markov.gth import stationary

# Numbers keep this many digits, and rates this many of their spread.
_DIGITS = 4
# A chance is a whole number of these parts, so that the chances of a draw add up to 1.
_PARTS = 10**4


def rounded(numbers: Array, digits: int = _DIGITS) -> Array:
    return np.array([float(f"{number:.{digits}g}") for number in numbers.ravel()]).reshape(numbers.shape)


def _row(numbers: Array) -> str:
    return "[" + ", ".join(f"{number:.15g}" for number in numbers) + "]"


def _table(name: str, rows: Array) -> str:
    return f"let {name} = [\n" + "".join(f"    {_row(row)},\n" for row in rows) + "  ]"


def _whole_parts(chances: Array) -> Array:
    """Rows that still sum to 1, and keep every move."""
    parts = np.maximum(np.rint(chances * _PARTS), chances > 0)
    parts[np.arange(len(parts)), parts.argmax(axis=1)] -= parts.sum(axis=1) - _PARTS
    return np.asarray(parts / _PARTS)


@dataclass(frozen=True)
class Writer:
    """`spread` is the data's standard deviation over their mean."""

    name: str
    step: float
    mean: float
    spread: float

    def _rates(self, rates: Array) -> Array:
        return rounded(rates * self.mean, _DIGITS + max(0, ceil(-log10(self.spread))))

    def _scale(self, scale: float) -> str:
        return f"# This undoes the rounding of the others, so that the mean is {self.mean:.12g}.\n  let scale = {scale!r}"

    def chain(self, chain: Chain) -> tuple[str, Chain]:
        order = np.argsort(chain.rates)
        moves, rates = rounded(chain.moves[np.ix_(order, order)] / self.step), self._rates(chain.rates[order])
        law = stationary(moves)
        scale = float(self.mean * law.sum() / (law @ rates))
        text = f"""\
# A Markov source. States: s[i], starting in s[1]. Attribute: rate.
# `size` multiplies the rate.
source {self.name}(size = 1) {{
  # The rate of flow in each state.
  let rates = {_row(rates)}
  # The rate at which the state of each row moves to that of each column.
  {_table("moves", moves)}
  {self._scale(scale)}
  let n = len(rates)
  for i in 1..n {{ state s[i] {{ rate = size * scale * rates[i] }} }}
  for i in 1..n, j in 1..n {{
    if i != j {{ s[i] -> s[j] at moves[i][j] }}
  }}
}}
"""
        return text, Chain(moves * self.step, rates * scale / self.mean)

    def cycles(self, model: Cycles) -> tuple[str, Chain]:
        nights, days = model.nights, np.arange(len(model.seasons))
        draws = np.zeros((nights, len(days)))
        draws[model.seasons, days] = model.draws
        model = replace(
            model, changes=_whole_parts(model.changes), draws=_whole_parts(draws)[model.seasons, days]
        )
        rates, lengths = self._rates(model.rates), rounded(model.lengths * self.step)
        scale = float(self.mean * (model.visits @ lengths) / (model.visits @ (lengths * rates)))
        table = np.column_stack(
            [model.seasons + 1, model.draws, model.of_days(rates), model.of_days(lengths)]
        )
        text = f"""\
# A source with a cycle whose mean length is {model.period * self.step:.6g}. Each cycle is a night, which is its
# steadiest part, and then a day of a few parts. The kind of day is drawn at dawn, and the season may change at dusk.
# Each part is a row of exponential stages, so its length varies a little, and the source does not tell the time of day.
# States: night[season][stage], starting in night[1][1], and day[kind][part][stage]. Attribute: rate.
# `size` multiplies the rate.
source {self.name}(size = 1) {{
  # For each season: the night's rate and mean length, and the chances of the next cycle's season.
  let night_rates = {_row(rates[:nights])}
  let night_lengths = {_row(lengths[:nights])}
  {_table("changes", model.changes)}
  # For each kind of day: its season, its chance in that season, the rates of its parts, and their mean lengths.
  {_table("days", table)}
  let night_stages = {model.stages[0]}
  let day_stages = {_row(model.of_days(model.stages)[0])}
  {self._scale(scale)}

  for s in 1..len(changes), i in 1..night_stages {{
    state night[s][i] {{ rate = size * scale * night_rates[s] }}
    if i > 1 {{ night[s][i - 1] -> night[s][i] at night_stages / night_lengths[s] }}
  }}
  let parts = len(day_stages)
  for d in 1..len(days), p in 1..parts {{
    let s = days[d][1]
    let last = day_stages[p]
    let speed = last / days[d][2 + parts + p]
    for i in 1..last {{
      state day[d][p][i] {{ rate = size * scale * days[d][2 + p] }}
      if i > 1 {{ day[d][p][i - 1] -> day[d][p][i] at speed }}
    }}
    if p == 1 {{ night[s][night_stages] -> day[d][1][1] at days[d][2] * night_stages / night_lengths[s] }}
    if p < parts {{
      day[d][p][last] -> day[d][p + 1][1] at speed
    }} else {{
      for t in 1..len(changes) {{ day[d][p][last] -> night[t][1] at changes[s][t] * speed }}
    }}
  }}
}}
"""
        return text, replace(model, rates=rates * scale / self.mean, lengths=lengths / self.step).chain
