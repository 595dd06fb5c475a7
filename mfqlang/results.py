"""The answers of a run."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from mfqlang.diagnostics import Diagnostic, did_you_mean
from mfqlang.rows import Incomplete, Row

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame
    from xarray import Dataset

    from mfqlang.report.view import Limits


@dataclass(frozen=True, eq=False, repr=False)
class Results(Mapping[str, "float | NDArray[np.float64]"]):
    """Maps a query's name to a float, or to an array if it has a `for` or a sweep."""

    rows: tuple[Row, ...]
    warnings: tuple[Diagnostic, ...] = ()
    incomplete: Incomplete | None = None

    def __getitem__(self, query: str) -> float | NDArray[np.float64]:
        rows = [row for row in self.rows if row.query == query]
        if not rows:
            raise KeyError(
                f"no query `{query}`; {did_you_mean(query, self) or 'there are ' + ', '.join(self)}"
            )
        if len(rows) == 1 and not rows[0].at:
            return rows[0].value
        return np.array([row.value for row in rows])

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys(row.query for row in self.rows))

    def __len__(self) -> int:
        return len({row.query for row in self.rows})

    def __repr__(self) -> str:
        from mfqlang.report.formats import as_text

        return as_text(self.rows, self.incomplete, "table").rstrip("\n")

    def _repr_html_(self) -> str:
        from mfqlang.report.table import as_html

        return as_html(self.rows) + (f"<p>incomplete: {self.incomplete}</p>" if self.incomplete else "")

    def to_dataframe(self) -> DataFrame:
        """A row for each value, with the columns of the CSV format. Needs pandas."""
        with _needing("pandas"):
            import pandas

        from mfqlang.report.formats import records

        names, lines = records(self.rows)
        return pandas.DataFrame(lines, columns=names).astype({"value": float, "error": float})

    def to_xarray(self) -> Dataset:
        """A variable for each query, with an axis for each of its swept and `for` names. Needs xarray."""
        with _needing("xarray"):
            from mfqlang.report.cube import dataset

        return dataset(self.rows, self.incomplete)

    def plot(
        self,
        x: str | None = None,
        *,
        xscale: str | None = None,
        yscale: str | None = None,
        xlim: Limits | None = None,
        ylim: Limits | None = None,
    ) -> Figure:
        """A panel for each query that has a `for` or a sweep, with the name `x` on its horizontal axis.

        A scale is "linear" or "log", and limits are a pair. Whatever is None is chosen from the values.
        """
        from mfqlang.report.plot import results_figure
        from mfqlang.report.view import view_of

        return results_figure(self.rows, self.incomplete, view_of(x, xscale, yscale, xlim, ylim))


@contextmanager
def _needing(package: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as problem:
        if problem.name != package:
            raise
        raise ModuleNotFoundError(f"this needs {package}: `pip install {package}`", name=package) from None


def keep(stop: KeyboardInterrupt, results: Results | None) -> None:
    """An interrupt stays a plain KeyboardInterrupt, and carries what was finished as its `results`."""
    vars(stop)["results"] = results


def kept(stop: KeyboardInterrupt) -> Results | None:
    return getattr(stop, "results", None)
