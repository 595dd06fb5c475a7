"""An explicit chain as {state: {state: rate}}, solved by GTH elimination in mpmath, where nothing underflows."""

import mpmath
import networkx


def explored(start, moves):
    rates, waiting = {}, [start]
    while waiting:
        if (state := waiting.pop()) not in rates:
            rates[state] = row = {}
            for target, rate in moves(state):
                row[target] = row.get(target, 0) + mpmath.mpf(rate)
                waiting.append(target)
    return rates


def closed_classes(rates):
    return list(networkx.attracting_components(networkx.DiGraph({s: list(row) for s, row in rates.items()})))


def _eliminate(rates, state):
    """Gives the time in the state per unit of time in each other; None if it is never left, and so stays."""
    rates[state].pop(state, None)
    if not rates[state]:
        return None
    row, visits = rates.pop(state), {}
    total = sum(row.values())
    for origin, other in rates.items():
        if state in other:
            visits[origin] = share = other.pop(state) / total
            for target, rate in row.items():
                other[target] = other.get(target, 0) + share * rate
    return visits


def long_run(rates):
    """Of an irreducible chain."""
    eliminated = [(state, _eliminate(rates, state)) for state in sorted(rates)]
    law = {}
    for state, visits in reversed(eliminated):
        law[state] = 1 if visits is None else sum(law[origin] * share for origin, share in visits.items())
    total = sum(law.values())
    return {state: time / total for state, time in law.items()}


def ending(rates, start):
    """The chance of ending in each closed class, by one of its states."""
    states = sorted(rates)
    rates[None] = {start: 1}
    for state in states:
        _eliminate(rates, state)
    return rates[None]
