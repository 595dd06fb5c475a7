"""From solves at exponential times, whose rates may be complex, to what a measure asks for.

solves      runs the solves in batches, and keeps them for later measures
transforms  sums them for a fixed or a random horizon
time_law    `Duration`, the law of a time that is known by its Laplace transform
tilting     chooses the tilt that keeps the digits of a far tail
guess       where to start the search for a quantile of such a time
durations   statistics of such a time, and its race against an independent one
"""
