"""Results out. In reading order:

- `table`: tables for a terminal or a notebook.
- `formats`: JSON and CSV.
- `cube`: an xarray `Dataset`.
- `plot`: pictures of results and of sample paths, with `figures` for what all pictures share.
- `panel`: the plot of one query. `view` holds what the user chose of it, and `scales` chooses the rest.
- `outline`: what feeds and what controls each buffer of a model.
- `diagram`: the picture of that, for `mfqc explain --plot`.
- `explanation`: the text of `mfqc explain`.
- `files`: output files, which appear whole or not at all.
"""
