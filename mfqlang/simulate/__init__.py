"""Model in, estimates out. Nothing here comes from `compile` or `solve`, so it can catch them out."""
