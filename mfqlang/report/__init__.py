"""Results out. In reading order:

- `table`: tables for a terminal or a notebook.
- `formats`: JSON and CSV.
- `plot`: pictures of results and of sample paths.
- `explanation`: the text of `mfqc explain`.
- `files`: output files, which appear whole or not at all.
"""
