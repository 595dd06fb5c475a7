"""Data files in, arrays out. A guess is a warning, and a number with two readings is refused. In reading order:

- `files`: `load_array` and `read_column`, which tell the format and keep what they read.
- `cells`: cells as numbers.
- `tables`: a whole table of numbers. `labels` tells them from titles, headers and row names.
- `columns`: one column of an export. `records` splits its lines, and `headers` finds the column.
- `dates`: dates and times as seconds. `spellings` lists the ways to write them.
- `workbooks`, `arrays` and `matrix_market`: spreadsheets, `.npy` and `.mat`, and Matrix Market files.
- `bins`: events as rates.
"""

from mfqlang.data.cells import DataFault
from mfqlang.data.columns import Column
from mfqlang.data.files import read_column

__all__ = ["Column", "DataFault", "read_column"]
