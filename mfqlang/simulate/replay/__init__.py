"""Exact answers for a model with traces, in which nothing is random. It has one path, and no statistics are needed.

answers     the value of each measure
plain       the long run of a queue whose flows read only traces, without the event loop
player      any other model, played by the event loop
orbit       the search for the state that repeats
course      a stretch of the path, as pieces on which all is smooth
statistics  `prob`, `mean`, `variance`, `quantile` and `density` over a course
delays      the delay of each unit of fluid, as a course
"""
