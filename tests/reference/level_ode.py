"""The level's differential equation in a finite buffer, solved by shooting in high precision.

With flux J = r f - σ² f'/2, each regime has J' = f Q. Ends reflect, a Brownian state is Brownian in every
regime, and a threshold has the rates of the regime below it (level 0 has those above).
"""

from typing import NamedTuple

import mpmath as mp


class Regime(NamedTuple):
    top: float
    generator: list
    drift: list
    variance: list | None = None


class _Stretch:
    """Its state y holds the flux of each moving phase, then the density of each Brownian one."""

    def __init__(self, regime, bottom):
        self.bottom, self.top = mp.mpf(bottom), mp.mpf(regime.top)
        size = len(regime.drift)
        self.drift, self.variance = regime.drift, regime.variance or [0] * size
        self.rates = rates = mp.matrix(regime.generator)
        for i in range(size):
            rates[i, i] = -sum(rates[i, j] for j in range(size) if j != i)
        noisy = [i for i in range(size) if self.variance[i]]
        moving = [i for i in range(size) if self.drift[i] or self.variance[i]]
        resting = [i for i in range(size) if i not in moving]
        self.order = len(moving) + len(noisy)
        self.flux, self.density = mp.zeros(self.order, size), mp.zeros(self.order, size)
        for place, i in enumerate(moving):
            self.flux[place, i] = 1
            if i in noisy:
                self.density[len(moving) + noisy.index(i), i] = 1
            else:
                self.density[place, i] = 1 / mp.mpf(self.drift[i])
        if resting:
            waiting = -(mp.matrix([[rates[i, j] for j in resting] for i in resting]) ** -1)
            filled = self.density * mp.matrix([[rates[i, j] for j in resting] for i in range(size)]) * waiting
            for place, i in enumerate(resting):
                self.density[:, i] = filled[:, place]
        self.slope, change = mp.zeros(self.order), self.density * rates
        for place, i in enumerate(moving):
            self.slope[:, place] = change[:, i]
        for place, i in enumerate(noisy, len(moving)):
            self.slope[:, place] = (
                (self.density[:, i] * self.drift[i] - self.flux[:, i]) * 2 / self.variance[i]
            )

    def across(self, width):
        """exp(H w), its integral, and the integral of that."""
        n, stacked = self.order, mp.zeros(3 * self.order)
        stacked[:n, :n], stacked[:n, n : 2 * n], stacked[n : 2 * n, 2 * n :] = (
            self.slope,
            mp.eye(n),
            mp.eye(n),
        )
        whole = mp.expm(stacked * width)
        return whole[:n, :n], whole[:n, n : 2 * n], whole[:n, 2 * n :]


class LevelOde:
    def __init__(self, regimes, continuity=0.5, digits=120):
        self.digits = digits
        with mp.workdps(digits):
            bottoms = [0, *(regime.top for regime in regimes)]
            self.regimes = [
                _Stretch(regime, bottom) for regime, bottom in zip(regimes, bottoms, strict=False)
            ]
            self._solve(len(regimes[0].drift), continuity)

    def _solve(self, size, continuity):
        regimes, count = self.regimes, len(self.regimes)
        firsts = [(count + 1) * size + sum(s.order for s in regimes[:k]) for k in range(count + 1)]
        self._whole = [s.across(s.top - s.bottom) for s in regimes]

        def equation(first, column):
            row = mp.zeros(1, firsts[-1])
            row[0, first : first + len(column)] = column.T
            return row

        nothing, rows = mp.zeros(1, firsts[-1]), []
        for k in range(count + 1):
            below, above = regimes[k - 1] if k else None, regimes[k] if k < count else None
            here = below or above
            for i in range(size):
                out_of = (
                    equation(firsts[k - 1], self._whole[k - 1][0] * below.flux[:, i]) if below else nothing
                )
                into = equation(firsts[k], above.flux[:, i]) if above else nothing
                rows.append(into - out_of - equation(k * size, here.rates[:, i]))
                rises = above and here.drift[i] > 0 and above.drift[i] > 0
                falls = below and here.drift[i] < 0
                if rises or falls or here.variance[i]:
                    rows.append(equation(k * size + i, mp.matrix([1])))
                if here.variance[i] and above and below:
                    lower = equation(firsts[k - 1], self._whole[k - 1][0] * below.density[:, i])
                    upper = equation(firsts[k], above.density[:, i])
                    rows.append(
                        lower * mp.mpf(below.variance[i]) ** continuity
                        - upper * mp.mpf(above.variance[i]) ** continuity
                    )
                elif not here.variance[i] and above and above.drift[i] > 0 and not rises:
                    rows.append(into)
        total = equation(0, mp.ones((count + 1) * size, 1))
        for first, stretch, whole in zip(firsts, regimes, self._whole, strict=False):
            total += equation(first, whole[1] * stretch.density * mp.ones(size, 1))
        # The balances sum to zero, so the first gives way to the total mass.
        rows[0] = total
        found = mp.lu_solve(
            mp.matrix([row.tolist()[0] for row in rows]), mp.matrix([1] + [0] * (len(rows) - 1))
        )
        self._masses = [found[k * size : (k + 1) * size] for k in range(count + 1)]
        self._starts = [found[first : first + s.order].T for first, s in zip(firsts, regimes, strict=False)]

    def mass(self, threshold):
        return [float(value) for value in self._masses[threshold]]

    def density(self, level):
        with mp.workdps(self.digits):
            stretch, start = next(
                pair for pair in zip(self.regimes, self._starts, strict=True) if level < pair[0].top
            )
            return [float(v) for v in start * stretch.across(level - stretch.bottom)[0] * stretch.density]

    def tail(self, level):
        with mp.workdps(self.digits):
            total = 0
            for k, (stretch, start) in enumerate(zip(self.regimes, self._starts, strict=True)):
                if stretch.top > level:
                    skipped = stretch.across(max(0, level - stretch.bottom))[1]
                    total += sum(start * (self._whole[k][1] - skipped) * stretch.density) + sum(
                        self._masses[k + 1]
                    )
            return float(total)

    def mean(self):
        with mp.workdps(self.digits):
            total = 0
            for k, (stretch, start) in enumerate(zip(self.regimes, self._starts, strict=True)):
                _, once, twice = self._whole[k]
                total += sum(start * (once * stretch.top - twice) * stretch.density) + stretch.top * sum(
                    self._masses[k + 1]
                )
            return float(total)
