"""Finite Markov chains, with no level of their own. In reading order:

gth          the time spent in each state before leaking, and stationary vectors, with tiny entries kept accurate
digraph      reachability and closed classes in a sparse graph
classes      the stationary law of each closed class, and the sign of its mean drift
strip        reachability across a long run of equal discrete levels
explicit     a discrete queue as one sparse chain, with its jumps censored out
banded       the stationary law of a sparse chain whose moves span few levels
cyclic       a sparse chain in a ring or a line of stages
shifts       the Erlang A queue in such stages, with servers that come and go
geometric    the matrices G and R of a quasi-birth-death chain
birth_death  birth-death environments, and the spectral expansion of the queue that they drive
"""
