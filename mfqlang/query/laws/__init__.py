"""The solver's results, as laws of the state.

analysis    one model's blocks and solves, shared by its queries; `LevelAnalysis` is for a queue without colors
levels      the layout of the level, and a solution as a law on it
fast        the long run by a fast path, with the kernel to fall back on
timed       the state at a horizon, as a sum of laws at exponential times
explicit    a discrete queue as an explicit chain, and its law at a horizon
colors      the analysis of a colored queue
color_laws  its layout along the level or one amount, and its laws on that
layered     the analysis of colors with a capacity or thresholds, and its law
unordered   the analysis of a queue with unordered colors
"""
