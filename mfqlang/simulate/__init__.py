"""Model in, estimates out. Nothing here comes from `compile` or `solve`, so it can catch them out.

In reading order:

- `simulator`: answers measures, sharing an experiment where it can.
- `budget`: how much work an experiment may do.
- `long_run`: the experiment for the long run.
- `memory`: whether its warm-up is long enough.
- `replications`: the experiment for a horizon or a first passage.
- `lanes`: many independent copies of a queue, as arrays.
- `start`: the lanes at time 0.
- `paths`: takes each lane to its next event.
- `motion`: how the level moves between events.
- `brownian`: Brownian steps.
- `clocks`: what happens at a rate.
- `actions`: what takes no time, which is handlers and their jumps.
- `draws`: random draws.
- `trackers`: follows busy periods, idle periods and marked fluid.
- `samples`: the observations.
- `estimates`: a measure's value and interval, from the observations.
- `trace`: one sample path, to look at.
"""
