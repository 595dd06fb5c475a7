"""Models that no exact method can do, as the limit of a ladder of models that one can.

refinement     what one kind of refinement declares, and the list of them
extrapolation  the limit of the rungs' values, and its error
method         climbs the ladder until a value is precise enough
"""
