"""Data files in, arrays out. A guess is a warning, and a number with two readings is refused. In reading order:

- `files`: `load`, which tells the format and splits a table into cells.
- `cells`: cells as numbers.
- `labels`: tells the numbers from titles, headers and row names.
- `matrix_market`: Matrix Market files.
"""
