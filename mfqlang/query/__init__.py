"""Measures on solutions, and the queries, sweeps and searches that ask for them."""
