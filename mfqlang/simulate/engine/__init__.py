"""The event loop, which numba compiles once for all models. A model reaches it as tables and a list of instructions.

native     structures that Python fills in and compiled code reads
path       the structure of one path
state      the other structures: the model's tables, and the engine that runs a path
dice       common random numbers, each a hash of what it is for
draws      random numbers
machine    the instructions that evaluate a model's terms
timers     the deadlines of moves that come after a time, the time of day, and the values of traces
curve      the course of a step that is not straight
observe    what is recorded along a path: samples, periods and delays
jobs       the jobs in a queue, and when they leave
service    customers with servers and patience
flows      the flows at a level, and their mix on a threshold
actions    what takes no time: handlers and jumps
motion     how the level will move next: the rules for thresholds, ends and colors
goals      passages to a condition
smooth     steps along which flows or rates vary
smooth_noise  the same, with a variance
diffusion  Brownian steps
coupling   the same moves in every design of a model
clocks     moves: at a rate, or at a deadline
cruise     a quick loop for the commonest steps
splitting  copies of a path that nears a rare event
dispatch   what a loop does next
loop       one step, and the loop itself
"""
