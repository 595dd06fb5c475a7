"""The methods for the time that something takes.

time_to  the first passage to a level
by_ticks its law in a discrete queue, by uniformization
delay    the wait of a unit of fluid
server   the chain that sets the outflow, and the time that it takes to serve the level
"""
