"""The event loop for networks, which is compiled and cached apart from that for one queue.

It takes the machine, the draws, the clocks, the timers, the recording and the splitting from `simulate/engine/`. To
them, the level is that of one buffer, the *focus*.

state    the structures of a network and its gauges
motion   how all the levels will move next
actions  what takes no time: handlers, jumps and moves
goals    passages to a condition
loop     one step, and the loop itself
"""
