"""The long run of a first-order queue with a very large environment.

analysis    what is known without a solve: stability, the regimes that the level visits, and decay rates
solution    one solve, on the states that matter and to some number of digits, with its cost
laws        a solution as a law over just what a measure reads
answers     the measures, each solved more finely until it is good enough
method      what the method takes, and what it refuses
"""
