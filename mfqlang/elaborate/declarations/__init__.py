"""A file's declarations, expanded into models and measures. In reading order:

- `imports`: finds and parses the libraries.
- `world`: a file with one set of parameter values.
- `sources`: a `source` as a Markov chain.
- `loops`: a quicker way through long loops of transitions.
- `queues`: a `queue` as a model.
- `handles`: a queue's sources as expressions see them, such as `calls.rate`.
- `handlers`: `on` and `at rate`.
- `networks`: a `network` and its buffers, as one model.
- `buffers`: a buffer as expressions see it, such as `a.output`.
- `measures`: `prob(...)`, `loss_ratio` and the other measures in a query.
- `network_measures`: the same for a network, where each is cut down to the buffers that it needs.
- `bandwidth`: `effective_bandwidth`, in a query or anywhere else.
- `passages`: `time_to`, `before` and `integral`.
- `customers`: `service`, `servers` and `patience`, and `wait`, `sojourn` and `served`.
- `reads`: which names a piece of text depends on.
"""
