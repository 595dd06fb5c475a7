"""The report of a fit: the data's figures beside the model's, for a terminal or a notebook."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from textwrap import fill
from typing import NamedTuple

from mfqlang.diagnostics import printable
from mfqlang.fitting import verdict
from mfqlang.fitting.findings import Findings, Statistic, Trial
from mfqlang.fitting.verdict import figure_text, share_text

_WIDTH = 100
_STATISTIC_DIGITS = 5


class Table(NamedTuple):
    """Each row has a label, and then the data's figure and the model's for each of the `groups`."""

    title: str
    groups: list[str]
    labels: str
    rows: list[list[str]]

    @property
    def heading(self) -> list[str]:
        return [self.labels, *["data", "model"] * max(1, len(self.groups))]


Block = str | Table


def _statistics(statistics: Sequence[Statistic]) -> Table:
    rows = []
    for statistic in statistics:
        pair = statistic.data, statistic.model
        if statistic.lag is None:
            rows.append([statistic.name, *(figure_text(value, _STATISTIC_DIGITS) for value in pair)])
        else:
            rows.append([f"{statistic.name} at lag {statistic.lag:g}", *(f"{value:z.3f}" for value in pair)])
    return Table("", [], "", rows)


def _cells(trial: Trial | None) -> list[str]:
    if trial is None:
        return ["", ""]
    mark = "!" if verdict.is_miss(trial) else "" if verdict.is_telling(trial) else "?"
    return [share_text(trial.data), share_text(trial.model) + mark]


def _grid(measure: str, loads: dict[float, list[Trial]]) -> Table:
    columns = [{trial.buffer: trial for trial in trials} for trials in loads.values()]
    rows = [
        [verdict.buffer_text(buffer), *(cell for column in columns for cell in _cells(column.get(buffer)))]
        for buffer in sorted({buffer for column in columns for buffer in column})
    ]
    return Table(measure, [f"load {figure_text(load)}" for load in loads], "buffer", rows)


def blocks(heading: str, findings: Findings) -> list[Block]:
    trials, keys = findings.trials, []
    if any(map(verdict.is_miss, trials)):
        keys.append(f"A `!` marks a difference of more than a factor of {verdict.WARNING_FACTOR:g}.")
    if not all(map(verdict.is_telling, trials)):
        keys.append("A `?` marks shares that rest on too few episodes in the data.")
    return [
        heading,
        _statistics(findings.statistics),
        " ".join([findings.queue, *keys]),
        *(_grid(measure, loads) for measure, loads in verdict.by_measure(trials).items()),
        f"{verdict.agreement(trials)} {verdict.reach(trials)}",
    ]


def _table_text(table: Table) -> str:
    # A closing mark hangs to the right of its column, so that the digits line up.
    rows = [
        [label, *(cell if cell.endswith(("?", "!")) else f"{cell} " for cell in cells)]
        for label, *cells in (table.heading, *table.rows)
    ]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    first = max(first, len(table.title))
    # The gap before the data's figure parts the groups.
    widths = [width + (1 if place % 2 and table.groups else 2) for place, width in enumerate(widths)]
    lines = [label.ljust(first) + "".join(map(str.rjust, cells, widths)) for label, *cells in rows]
    if table.groups:
        spans = map(sum, zip(widths[::2], widths[1::2], strict=True))
        lines.insert(
            0, table.title.ljust(first) + "".join(map(str.rjust, [f"{g} " for g in table.groups], spans))
        )
    return "\n".join(line.rstrip() for line in lines)


def as_text(report: Sequence[Block]) -> str:
    parts = [
        fill(block, _WIDTH, break_on_hyphens=False) if isinstance(block, str) else _table_text(block)
        for block in report
    ]
    return printable("\n\n".join(parts))


def _table_html(table: Table) -> str:
    groups = "".join(f'<th colspan="2">{group}</th>' for group in table.groups)
    lines = [f"<th>{escape(table.title)}</th>{groups}"] if groups else []
    lines.append("".join(f"<th>{cell}</th>" for cell in table.heading))
    for label, *cells in table.rows:
        shown = (
            f"<td><b>{cell}</b></td>" if cell.endswith("!") else f"<td>{cell}</td>"
            for cell in map(escape, cells)
        )
        lines.append(f"<th>{escape(label)}</th>{''.join(shown)}")
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"


def as_html(report: Sequence[Block]) -> str:
    return "\n".join(
        f"<p>{escape(block)}</p>" if isinstance(block, str) else _table_html(block) for block in report
    )
