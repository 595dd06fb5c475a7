"""Models that no exact method can do, as the limit of a ladder of models that one can.

refinement     what one kind of refinement declares, and the list of them
extrapolation  the limit of the rungs' values, and its error
phases         a phase-type stand-in for any law, from `smooth_laws` or from `stages`, which reads `tails`
method         climbs the ladder until a value is precise enough
"""
