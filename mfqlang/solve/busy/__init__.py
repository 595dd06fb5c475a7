"""Busy periods of an uncolored queue. Each is an episode (see `transient`) that stops at level 0.

In reading order:

    periods       how busy periods start and end, the chance of reaching a level, and the idle time
    monitors      tags that record a period's highest level, its lowest valley, and its counts
    extremes      the tails of the peak and the valley at many levels, from one ladder
    accumulation  the law of a reward that adds up while a finite chain runs
    spells        the spells at the capacity within a period: their number, their length and their loss
"""
