"""A phase-type law for measured sizes or durations.

- `fitter`: `fit_law`, which calls the rest.
- `sample`: the data, sorted and binned.
- `erlangs`: a mixture of Erlang laws, and its fit by likelihood.
- `search`: the smallest mixture that meets a target, tuned to it.
- `dam`: the queue with Poisson jobs that judges a law.
- `text`: rounding that keeps the mean, and the definition.
"""
