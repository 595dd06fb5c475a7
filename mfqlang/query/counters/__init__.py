"""The customers of a discrete queue: `wait`, `sojourn` and `served`.

method  the method, its refusals, and how high it follows the level
steps   the queue as a list of steps between (level, state), and its long run
tagged  the chain of one customer, from its arrival until it is served or gives up
law     that chain's time as a `Law`, with a column for each outcome
"""
