"""Blocks in, distributions out. Nothing here knows the language."""
