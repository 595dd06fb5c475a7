"""The answers of a run."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from mfqlang.diagnostics import Diagnostic, did_you_mean


@dataclass(frozen=True)
class Row:
    """One value of a query. `at` holds its swept parameters and `for` names, slowest first."""

    query: str
    at: dict[str, float | bool | str]
    value: float
    error: float | None = None


@dataclass(frozen=True, eq=False)
class Results(Mapping[str, "float | NDArray[np.float64]"]):
    """Maps a query's name to a float, or to an array if it has a `for`."""

    rows: tuple[Row, ...]
    warnings: tuple[Diagnostic, ...] = field(default=(), repr=False)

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
