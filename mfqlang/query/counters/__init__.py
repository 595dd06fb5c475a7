"""The customers of a discrete queue: `wait`, `sojourn` and `served`.

method       the method, its refusals, and how high it follows the level
steps        the queue as a list of steps between (level, state), and its long run
tagged       the chain of one customer, from its arrival until it is served or gives up
endless      that chain with no cut of the level, where the high levels are all alike
law          that chain's time as a `Law`, with a column for each outcome
by_shifts    the method for a call centre with a clock, which answers measures of its state too
roster       whether a model is such a centre, and its rates by stage
roster_laws  its law of the state, and its chain of one customer
"""
