"""Memory and time, estimated without solving.

estimate  `Estimate`, and the ways to add estimates up
levels    the solves that each measure needs in a queue without colors
colors    the same for a colored queue
unordered the same for the long run of unordered colors
budget    refuses a measure that won't fit in memory
"""
