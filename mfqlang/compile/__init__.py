"""Model in, blocks out: counts, Kronecker sums and products, thresholds, jumps and colors."""
