"""`fit` and `Fit`: the way in, for Python callers and for `mfqc fit`."""

from __future__ import annotations

import os
import re
import warnings
from pathlib import Path
from textwrap import fill
from typing import TYPE_CHECKING, Any

from mfqlang import arguments
from mfqlang.diagnostics import Diagnostic, ModelWarning, printable, warning
from mfqlang.fitting import arrays, report, verdict
from mfqlang.fitting.findings import Findings
from mfqlang.fitting.request import BadRequest, Request
from mfqlang.fitting.samples import NOUNS, Samples, WholeData, refusal
from mfqlang.report.files import write_whole
from mfqlang.syntax import source_from_text
from mfqlang.syntax.formatter import formatted

if TYPE_CHECKING:
    from datetime import timedelta

    from matplotlib.figure import Figure

_COMMENT_WIDTH = 110


class Fit:
    """A fitted library with its report, which is how it prints. Make one with `fit`."""

    def __init__(self, samples: Samples, request: Request, findings: Findings) -> None:
        self._findings = findings
        self._data = f"{len(samples.values):,} {NOUNS[request.kind]} from {samples.title}"
        self._title = f"{request.name}, from {samples.title}"
        unit = " Time is in seconds." if samples.is_time or request.is_in_seconds else ""
        self._report = report.blocks(
            f"{request.name} is {findings.summary}. It is fitted to {self._data}.{unit}", findings
        )
        self.states = findings.states
        place = WholeData.named(samples.origin)
        self.warnings: tuple[Diagnostic, ...] = (
            *samples.doubts,
            *(warning(place, caution) for caution in findings.cautions),
            *(warning(place, *complaint) for complaint in verdict.complaints(findings.trials)),
        )
        tool = "mfqc fit" if request.is_command else "mfqlang.fit"
        comment = [
            f"Fitted by `{tool}` to {self._data}, with `{request}`.{unit}",
            f"{verdict.agreement(findings.trials)} {verdict.reach(findings.trials)}",
            *(f"Warning: {caution.rstrip('.')}." for caution in findings.cautions),
        ]
        heading = "\n".join(map(_comment, comment))
        self.text = formatted(source_from_text(f"{heading}\n\n{findings.definition}", "<fit>"))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the library, for a model to import."""
        write_whole(Path(path), self.text.encode())

    def plot(self) -> Figure:
        """The trials and the autocorrelation, of the data and of the model."""
        from mfqlang.fitting.plot import fit_figure

        return fit_figure(self._title, self._findings)

    def __repr__(self) -> str:
        return report.as_text(self._report)

    def _repr_html_(self) -> str:
        return report.as_html(self._report)


def _comment(text: str) -> str:
    """A file's name or a column's may hold a line break, or bytes that are no text."""
    line = printable(" ".join(text.split())).encode(errors="replace").decode()
    return fill(line, _COMMENT_WIDTH, initial_indent="# ", subsequent_indent="# ", break_on_hyphens=False)


def _findings(samples: Samples, request: Request) -> Findings:
    if request.step is not None:
        from mfqlang.fitting.rates.fitter import fit_rates

        period = request.period_steps and request.period_steps * request.step
        return fit_rates(samples.values, request.step, period, request.name, request.states)
    if request.arrivals:
        from mfqlang.fitting.arrivals.fitter import fit_arrivals

        return fit_arrivals(samples.values, request.name, request.states)
    from mfqlang.fitting.sizes.fitter import fit_law

    return fit_law(samples.values, request.name, request.states)


def fit_samples(samples: Samples, request: Request) -> Fit:
    """The request has passed its own check."""
    samples.check(request)
    findings = _findings(samples, request)
    if re.search(rf"^[^#\n]*(?<!source )\b{request.name}\(", findings.definition, re.MULTILINE):
        message = f"the library calls the built-in `{request.name}`, so it can't define that name too"
        raise refusal(samples.origin, message, f"choose another `{request.spelt('name')}`")
    return Fit(samples, request, findings)


def fit(
    data: Any,
    *,
    step: float | timedelta | None = None,
    period: float | timedelta | None = None,
    arrivals: bool = False,
    law: bool = False,
    states: int | None = None,
    name: str = "Fitted",
) -> Fit:
    """Fits a source or a law to a list, an array or a pandas Series, and judges it by the queues that it feeds.

    The data are rates that each hold for `step`, perhaps with a cycle of length `period`; or the times of
    `arrivals`; or sizes, for a `law`. A Series of rates with an index of times needs no `step`. Dates and timedeltas
    count in seconds. `states` bounds the size of the model.
    """
    samples = arrays.samples_of(data, bool(arrivals))
    if step is not None and period is not None and arrays.is_span(period) and not arrays.is_span(step):
        hint = "give both as timedeltas, or both as numbers in one unit of time"
        raise refusal(samples.origin, "`period` is a timedelta, but `step` has no unit", hint)
    length, is_in_seconds = arrays.number_of(step, "step"), arrays.is_span(step)
    if not (arrivals or law) and (index := arrays.time_index(data)) is not None:
        spacing = arrays.even_step(index)
        if step is None:
            length, is_in_seconds = spacing, True
    if states is not None:
        states = arguments.count(WholeData.named(samples.origin), "states", states)
    request = Request(
        length,
        arrays.number_of(period, "period"),
        bool(arrivals),
        bool(law),
        states,
        name,
        is_in_seconds=is_in_seconds,
    )
    try:
        request.check()
    except BadRequest as problem:
        raise refusal(samples.origin, str(problem)) from None
    fitted = fit_samples(samples, request)
    for found in fitted.warnings:
        warnings.warn(ModelWarning(str(found)), stacklevel=2)
    return fitted
