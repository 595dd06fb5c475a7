"""Statistics of a term under a law. Nothing here knows how the law was solved.

layout       `Layout`, the zones of one variable, and `Law`, which gives moments over any part of a zone
population   `prob`, `mean`, `variance`, `quantile` and `density`, with `given`, from expectations
integrand    one term's expectation, piece by piece
windows      cuts a piece again where a polynomial's sum cancels
curves       the pieces on which a term is no polynomial
quantile     the search for a quantile, and its error
form         the refusals that need no law, for `check`
cells        a measure's other quantities, cut into cells that become columns
joint        which joint laws of a busy period have a method
differences  subtractions that report the digits they lose
"""
