"""A job answered by simulation, by itself or beside the exact answers."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from mfqlang.diagnostics import Diagnostic, error, warning
from mfqlang.progress import tracked
from mfqlang.results import Results, Row, Simulated, point_text
from mfqlang.runner import Job, Runner
from mfqlang.simulate.budget import Budget
from mfqlang.simulate.simulator import Simulator, Survey
from mfqlang.syntax import tree

# Half-widths of a 95% interval: chance alone goes past this once in 10,000 times or so.
DISAGREEMENT = 2.0


def simulate(
    job: Job, budget: Budget, seed: int | None, warnings: dict[Diagnostic, None], keeps_going: bool = False
) -> tuple[Results, list[Diagnostic]]:
    hint = "sweep the parameter with `for`, or pick other queries with `-q`"
    searches = [query for query in job.queries if isinstance(query.value, tree.Search)]
    refusals = [
        error(query.value.span, "a search needs exact answers", hint).diagnostic for query in searches
    ]
    job = replace(job, queries=tuple(query for query in job.queries if query not in searches))
    survey = Survey()
    dry = Runner(job, lambda: survey, keeps_going=True)
    dry.study.run(partial(map, dry.perform), {})
    each, random = budget.shared_by(max(1, len(survey.experiments))), np.random.default_rng(seed)
    runner = Runner(
        job, lambda: Simulator(survey.needs, each, random, warnings.setdefault), keeps_going, warnings
    )
    results, failures = runner.study.run(
        lambda tasks: tracked(map(runner.perform, tasks), len(tasks), "points"), warnings
    )
    return results, refusals + failures


def verified(
    job: Job, exact: Results, budget: Budget, seed: int | None, warnings: dict[Diagnostic, None]
) -> Results:
    queries = {query.name.id: query for query in job.queries if not isinstance(query.value, tree.Search)}
    simulated, failures = simulate(
        replace(job, queries=tuple(queries.values())), budget, seed, warnings, keeps_going=True
    )
    for failure in failures:
        warnings[
            replace(failure, message=f"not verified: {failure.message}", severity="warning", point="")
        ] = None
    found = {(row.query, *row.at.items()): row for row in simulated.rows}
    rows = [_beside(row, found.get((row.query, *row.at.items()))) for row in exact.rows]
    for row in rows:
        if row.simulated and not row.simulated.agrees:
            value, doubt, _ = row.simulated
            message = f"the simulation disagrees: it gives {value:.6g} ± {doubt:.1g}, not {row.value:.6g}"
            hint = "raise `--seconds`; if they still differ, please report it"
            warnings[
                replace(warning(queries[row.query].name.span, message, hint), point=point_text(row.at))
            ] = None
    return Results(tuple(rows), tuple(warnings))


def _beside(exact: Row, simulated: Row | None) -> Row:
    if simulated is None:
        return exact
    doubt = simulated.error or 0.0
    allowed = DISAGREEMENT * doubt + (exact.error or 0) + 1e-9 * abs(simulated.value)
    gap = abs(exact.value - simulated.value)
    agrees = exact.value == simulated.value or (gap < np.inf and gap <= allowed)
    return replace(exact, simulated=Simulated(simulated.value, doubt, bool(agrees)))
