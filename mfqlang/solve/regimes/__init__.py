"""An uncolored queue: regimes joined at thresholds.

Each regime becomes one layer of the kernel. The thresholds then form a finite Markov chain, whose solution
gives the mass at each threshold and the flux that enters each regime. In reading order:

graph     which phases can occur at which levels, and the closed classes
shelf     which ladders are kept, so that many slices fit in memory
regime    each regime as a layer, with its ladder
junction  how each threshold routes the flux that arrives at it
chain     the solution of a block-tridiagonal chain
assembly  the blocks of that chain, made as they are needed
law       the joint law of level and phase, with its check of flow balance
edit      new systems from old ones: more thresholds, a stop, or frozen phases
"""
