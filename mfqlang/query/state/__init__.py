"""The methods for measures of the state.

measures  what they share: events, `frequency`, `loss_ratio` and `throughput`
long_run  the stationary law
at_time   the start, a fixed time, a phase-type time and a `CME` horizon
"""
