"""A Markovian arrival process for measured times of events.

- `fitter`: `fit_arrivals`, which calls the rest.
- `gaps`: the gaps between the times, their ties, and whether they depend on each other.
- `process`: Erlang gaps whose kind follows a Markov chain, and its figures.
- `station`: the queue that judges a process, replayed and solved.
- `renewal`: the fit of independent gaps.
- `hidden`: the fit of dependent gaps by likelihood.
- `search`: grows that fit, and tunes it to the queue.
- `text`: the definition.
"""
