"""Models that no exact method can do, as the limit of a ladder of models that one can.

refinement     what one kind of refinement declares, and the list of them
paths          what they ask about passages and totals
extrapolation  the limit of the rungs' values, and its error
phases         a phase-type stand-in for any law, from `smooth_laws` or from `stages`, which reads `tails`
method         the ladder as a method, and what `explain` says of it
climb          climbs the ladder until a value is precise enough
general        general laws as sizes and times, which `sizes` finds, `atoms` takes apart and `heavy_tails` guards
timers         timers of any law, in ever more phases
services       service times of any law, likewise
clocks         clocks, in ever shorter stages
cycles         what phases and stages lose of a fixed period
ties           the point masses that they spread out
smooth         a fluid queue whose rates vary with the level, in ever thinner slices
landmarks      the levels that must be borders of those slices
mesh           the borders between them
unbounded      a discrete queue whose rates vary at every level, cut ever higher
pair/          two coupled buffers, one of them in ever more cells
"""
