"""Estimates from sample paths. It reads only `ir/`, so it is an independent check on the compiler and the solver.

From the outside in:

simulator     answers a measure, by the experiment that it belongs to
refusals      what can't be simulated
survey        a dry run, which finds the measures that can share an experiment
sharing       the measures of a network that can use the paths of a larger part
budget        how much work may be done, and how much has been
experiment    a first look, then plain paths for common measures and splitting for rare ones
long_run      the experiment for the long run
at_times      the experiment for the state at a time
passages      the experiment for `time_to`
moments       the same for the state at a passage, and for races
totals        the experiments for `integral`
goals         the conditions that a measure waits for
customers     the measures of jobs and customers, in the long run
trace         one path, to look at
paired/       estimates for several designs, on common random numbers
replay/       exact answers for a model with traces, in which nothing is random

Statistics:

readings      what each measure needs recorded
samples       weighted samples, as columns
tallies       each statistic as a few sums
batches       those sums by path and batch
heavy_tails   moments that may be infinite
intervals     95% intervals and the warm-up, from batches

Rare events:

scores        how near a path is to a rare event
cuts          the scores at which a path is split
stages        a general law in parts, so that one long draw can be split

Paths:

crew          a few paths, advanced together
walker        one path's engine, its questions and its faults
faults        those faults as errors
blueprint     a model as the engine's tables
watch         what an engine is to record, as its tables
instructions  terms as the engine's instructions
continuum     how terms read the level and the clocks between two steps
laws          laws as the engine's tables
timers        where deadlines are kept, and a timer's age in the long run
schedule      when a model's traces all begin again
start         the states in which runs start
draws         draws from any law
loops         loads the event loop that a model needs
engine/       the compiled event loop

Networks:

network_walker     one path of a network
network_blueprint  a network as the tables of its loop
network/           its levels and their thresholds, and that loop
"""
