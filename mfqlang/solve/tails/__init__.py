"""The growth rate Λ(θ) = lim log E exp(θ A(t)) / t of a net input A, and the decay of the level that it gives.

perron    the largest eigenvalue of a tilted generator, and the heaviest cycle of a graph
additive  Λ of one chain with flows, jumps and timers
periodic  Λ of one chain whose rates follow a clock
roots     the θ at which a sum of such Λ is 0
"""
