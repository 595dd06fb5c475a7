"""An explicit Markov chain, found by following its moves from one state."""

import numpy as np
from scipy.linalg import expm


class Chain:
    """`moves(state)` yields (next state, rate)."""

    def __init__(self, start, moves):
        self.states, number, rates = [start], {start: 0}, []
        for origin, state in enumerate(self.states):
            for target, rate in moves(state):
                if rate > 0:
                    if target not in number:
                        number[target] = len(self.states)
                        self.states.append(target)
                    rates.append((origin, number[target], rate))
        self.generator = np.zeros((len(self.states),) * 2)
        for origin, target, rate in rates:
            self.generator[origin, target] += rate
        self.generator -= np.diag(self.generator.sum(axis=1))

    def values(self, function):
        return np.array([float(function(state)) for state in self.states])

    def law(self, time=None):
        if time is not None:
            return expm(self.generator * time)[0]
        equations = self.generator.T.copy()
        equations[0] = 1
        return np.linalg.solve(equations, np.eye(len(equations))[0])

    def mean(self, function, time=None):
        return self.law(time) @ self.values(function)
