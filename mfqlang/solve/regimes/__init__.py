"""An uncolored queue: regimes joined at thresholds.

Each regime becomes one layer of the kernel. The thresholds then form a finite Markov chain, whose solution
gives the mass at each threshold and the flux that enters each regime. In reading order:

graph     which phases can occur at which levels, and the closed classes
regime    each regime as a layer, with its ladder
junction  each threshold as a block of the chain
chain     the solution of that block-tridiagonal chain
law       the joint law of level and phase, with its check of flow balance
edit      new systems from old ones: more thresholds, a stop, or frozen phases
"""
