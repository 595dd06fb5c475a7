"""The model and its measures, as every later stage sees them. In reading order:

- `model`: a queue with its sources, flows and handlers.
- `measure`: what a query asks of a model.
- `networks`: the part of a network that a measure depends on.
- `shared_events`: the handlers of several buffers that answer one event.
- `vocabulary`: the tables of the language's quantities, statistics and other words.
- `site`: a place in the text, which makes errors and warnings.
- `scalars`: arithmetic on numbers and arrays, with its tolerances and error bounds.
- `distributions`: phase-type laws.
- `simple_laws`, `laws`: laws that need not be phase-type, with their moments and tails.
- `formulas`: closed forms of the built-in continuous laws.
- `cumulants`: log E exp(tX) of any law.
- `quadrature`: the integrals behind sums and caps of laws.
- `families`: makes a law from its arguments, or from other laws.
- `terms`: expressions that still depend on the queue's state.
- `grid`: evaluates a term in many states at once.
- `equality`: when the two sides of a comparison count as equal.
- `pieces`: a term as a piecewise polynomial in one variable.
- `roots`: the real roots of a polynomial, which are where pieces end.
- `slicing`: the model that `slices` stands for.
"""
