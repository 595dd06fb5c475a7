"""Estimates for several designs of one model, whose differences are far less noisy than they are.

bench     answers the measures of any design, at a level of effort
noisy     a number with its deviations by batch, which cancel in a difference
course    one design's paths, on the common numbers, which can be run on
"""
