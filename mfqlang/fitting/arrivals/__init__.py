"""A Markovian arrival process for measured times of events.

- `fitter`: `fit_arrivals`, which calls the rest.
- `gaps`: the gaps between the times, their ties, and whether they depend on each other.
- `process`: Erlang gaps whose kind follows a Markov chain, and its figures.
- `station`: the queue that judges a process, replayed and solved.
- `renewal`: the fit of independent gaps.
- `hidden`: the fit of dependent gaps by likelihood.
- `slow`: cycles and slow changes of pace, which likelihood misses.
- `target`: the replayed losses, and the tuning of a process to them.
- `search`: grows a process for dependent gaps until it meets the target.
- `text`: the definition.
"""
