"""Fast paths: quicker ways to the law that `regimes` would give, for large queues of a plain form.

shortcuts  which queues qualify, and the matrix-exponential law. The other path, the spectral expansion for a
           birth-death environment, is in `markov.birth_death`.
"""
