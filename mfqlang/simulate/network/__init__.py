"""Paths of a network. They have an event loop of their own, and share all the statistics with those of one queue.

focus      the buffer that a measure is about
sharing    measures that were cut down to parts of one network, back on one model
gauges     the levels, and the sums of levels, that terms compare with thresholds
holding    flows that are mixed while a gauge is held on a threshold
blueprint  a network as the loop's tables
walker     one path of a network
engine/    the compiled event loop
"""
