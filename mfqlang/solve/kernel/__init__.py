"""The layer kernel: what happens within one regime, where the rates do not depend on the level.

A port is a phase together with a direction, rising or falling. The flux through a port at a level is the rate
at which paths cross that level in it. In reading order:

censored         a regime's generator per unit of level, on its ports alone
layer            where a path that enters a band of levels leaves it, and how to double the band
rewards          the functions of the level that can be integrated against the flux
ladder           layers of doubling widths, which give those integrals over any window
fluid_ladder     the ladder of a continuous level
discrete_ladder  the ladder of a level that moves by whole steps
riccati          the first-return matrix Ψ alone, for colors and the fast paths
continued        Ψ at rates with a negative real part, for far tails
exponential      a row times exp(K x), and its moments, for the density that Ψ gives
"""
