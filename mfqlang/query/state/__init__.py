"""The methods for measures of the state.

measures  what they share: events, `frequency`, `loss_ratio` and `throughput`
long_run  the stationary law
unordered the stationary law of unordered colors
layered   the stationary law of colors with a capacity or thresholds
at_time   the start, a fixed time, a phase-type time and a `CME` horizon
by_ticks  a discrete queue at a time, by uniformization
by_stages a discrete queue with a clock, one stage at a time
likely    a large first-order queue at a fixed time, on the states that matter by then
"""
