"""Fast paths: quicker ways to the law that `regimes` would give, for large queues of a plain form.

shortcuts   which queues with many states qualify, and the matrix-exponential law. The other path for them, the
            spectral expansion for a birth-death environment, is in `markov.birth_death`.
jump_costs  which queues with long chains of jump phases qualify, and what they cost
long_jumps  their law, from the balance of flow at the thresholds
modes       one regime of such a queue: Ψ, K and their mirror images
walk        rows times exp(K x), by uniformization in long strides
"""
