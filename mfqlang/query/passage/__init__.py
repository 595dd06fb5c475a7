"""The methods for the time that something takes.

time_to  the first passage to a level
by_ticks its law in a discrete queue, by uniformization
delay    the wait of a unit of fluid
server   the chain that sets the outflow, and the time that it takes to serve a backlog
backlog  the level that a unit or a job finds, and that a job leaves

The jobs of fluid queues:

job_measures  the forms that a measure of jobs may take
jobs          `wait` and `sojourn`, first in, first out
colored_jobs  `sojourn` in a colored queue

Colored queues:

colored_time_to  `time_to` of a level, or of a condition on `level` and `top`

Passages to a condition, and totals:

overshoot   the levels beyond the buffer's ends, where a jump would land
stopping    the queue that stops where a goal holds, which all of the following read
goal_times  `time_to(cond)`, and races
totals      the mean of an `integral`
at_passage  the state at the end of a passage
last_event  the state `before` that end, with `last_jump` for a fluid queue's jumps
"""
