"""A model in, the solver's blocks out.

The model's terms are evaluated over a table, with a column for each state of the environment. A row is a zone
of an uncolored queue (a threshold, or the regime above it), or the color on top of a colored one.

Timers, clocks and servers first become states:

    revision     a model with other chains, and its terms rewritten to read them
    timers       a state for each phase of a timer
    clocks       a ring or a line of stages, and the times at which terms change
    servers      `service`, `servers` and `patience` as counts of busy servers by phase

In reading order, first what both kinds of queue use:

    counts       the states of N copies of a chain
    environment  the product of the sources and the variables, and its transitions
    table        terms by row and state, and faults that count only where they can be reached
    flows        inflow, outflow, drift and variance
    events       what transitions and handlers do in one row
    jump_phases  jumps under way, as phases that take no time
    start        the law of the sources at time 0

An uncolored queue:

    levels       where the thresholds are
    layers       thin regimes that give Itô's rule where the variance is 0 on one side
    exits        whether each state leaves a threshold, or stays
    zones        the dynamics of each zone, and the routing at thresholds
    uncolored    `compile_uncolored`, which calls these in order and checks the result
    long_run     whether a long run exists

A first-order queue with very many states:

    independence which sources and variables move independently
    product      those factors, their shares of the flows, and grids of their joint states

The far tail of a queue of any size:

    shares       the queue as a sum of independent ones, with copies as a count
    inputs       the net input of one share, in each zone or at each time of a clock

A colored queue:

    stacker      the block of each color
    colored      `compile_colored`

A colored queue with a capacity, thresholds or unordered colors:

    color_flows  where each state's flow rises, falls, rests or starts another color
    color_zones  the rates of each zone, under each color
    layered      `compile_layered`

And what is made from either:

    jobs         which moves begin a job, and which end it
    rhythm       a bound on how fast the model can oscillate, for the inversion in time
    export       the blocks as named arrays, with labels
"""
