"""Runs a file's queries, over sweeps and searches. In reading order:

- `runner`: a `Job`, and the objects that carry it out.
- `bindings`: the values at one point of a sweep or a search.
- `sweep`: parameter values from Python and from `-D`.
- `frozen`: a distribution of scipy.stats as a law.
- `tasks`: a run as a list of tasks, one for each set of parameter values.
- `session`: evaluates one query at one point.
- `search`: `smallest` and `largest`.
- `design`: `minimize`, `maximize` and `derivative`.
- `naming`: warnings about names that probably mislead.
- `stability`: the loads of a network's buffers, and which of them are unstable.
- `hints`: keeps hints from pointing to a simulation that would refuse too.
- `explanation`: `check` and `explain`, which solve nothing.
- `network_facts`: what they say of each buffer of a network.
- `simulation`: the same job by simulation, alone or beside the exact answers.
- `simulated`: its searches and optimizations, on common random numbers.
- `parallel`: spreads tasks over processes or a Dask cluster.
- `workers`: those processes.
"""
