"""Questions about time: first passages, and the queue at a fixed or a random time.

The solver gives a value at an exponential time of rate s, by letting paths leak at that rate. These modules
build on that. In reading order:

    tags      a system with a tag beside its phase, and moments from counting rare marks
    episode   paths from a start until they stop: the chance, transform and moments of the stopping time
    occupancy the mean time that those paths spend at each level, perhaps discounted
    trimming  a birth-death environment without the states that a passage all but never meets
    service   the transform of the time that a modulated server needs for an amount of fluid
    horizon   from exponential times to Erlang and phase-type ones
    bromwich  from exponential times to a fixed one, with an estimate of the error
    pruning   a queue on only the phases that matter by a time, with a bound on what that loses

A sparse chain needs no transform: `uniformization` runs it forward.
`absorbing` gives the time until such a chain ends, and the way in which it does.
"""
