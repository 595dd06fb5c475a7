"""Colored queues with a capacity or thresholds on the total level, whose colors need not lie in order.

In reading order:

    zones        the rates in each zone of the level, under each color on top
    support      which phases can occur
    regime       the matrices of the equations between two thresholds, for all colors at once
    integrate    the solver of those differential equations
    collocation  its method for many stiff rates
    unbounded    the constant Ψ above the last threshold
    descent      from the top level down: each color's first-return matrix Ψ(y)
    scaled       linear equations whose solutions outgrow a double, and panels for their integrals
    law          from the empty queue up: the long-run law
    lengths      the mean amounts of all colors at once
    passage      the descent with a goal that stops the paths: the time until it is met
"""
