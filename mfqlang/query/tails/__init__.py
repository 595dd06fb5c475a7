"""`decay_rate` and `effective_bandwidth`, from the growth rate of each independent input.

method     the method, and what `explain` says of a model that is asked nothing else
inputs     a model's independent inputs, and the root of their sum
bandwidth  `effective_bandwidth`
decay      `decay_rate`, for each kind of queue
zones      what the level can do below its highest regime, told without the joint states
"""
