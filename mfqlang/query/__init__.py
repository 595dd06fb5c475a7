"""Exact answers to measures: the methods, and what they are built from.

exact        the entry: finds a measure's method, checks its memory, and keeps what measures share
method       what a method declares about itself
methods      the list of methods, and the choice among them

The methods:
state/       the state in the long run, at a time, or seen by an event
refine/      general laws, clocks and smooth rates, by a ladder of ever finer models
sparse/      the long run of a queue with very many states, by resolvents
passage/     `time_to` and `delay`
busy/        busy and idle periods
counters/    `wait`, `sojourn` and `served` in a discrete queue
tails/       `decay_rate` and `effective_bandwidth`
networks/    buffers that depend on each other

What they share:
statistics/  `prob`, `mean`, `variance`, `quantile` and `density` of a term, under any law
laws/        a compiled model with its solves, as laws of the state
inversion/   from solves at exponential times to other horizons, and to the law of a time
costs/       memory and time, estimated before solving

A method gives a `Law` on a `Layout`, and `statistics/` does the rest. A zone is the number of a layout's row.
"""
