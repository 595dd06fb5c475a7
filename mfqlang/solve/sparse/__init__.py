"""The long run of a first-order queue with a very large environment, from resolvents of its generator.

factor      one independent part of the environment: its sparse generator and its stationary law
decay       the rate at which the level's tail decays in a regime
resolvent   solves with a Kronecker sum, or with one large sparse matrix
rational    poles, and the rational functions that stand in for exponentials
modes       one regime's solutions, as sums of resolvents
law         the conditions at the thresholds, and the law that meets them
exponentials  that law's tails as a small matrix exponential, for a lower priority
clearing    the time in which such a level first reaches 0, which is a lower priority's delay
sweeps      the linear systems of that
"""
