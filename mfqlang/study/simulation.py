"""A job answered by simulation, by itself or beside the exact answers."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial

import numpy as np

from mfqlang.diagnostics import Diagnostic, ModelError, warning
from mfqlang.ir.measure import Answerer
from mfqlang.ir.vocabulary import STATISTICS
from mfqlang.results import Results, keep, kept
from mfqlang.rows import Row, Simulated, point_text
from mfqlang.simulate.budget import Budget
from mfqlang.simulate.loops import load_loop
from mfqlang.simulate.survey import Survey, common_agenda
from mfqlang.study.naming import asks_only_of_tails
from mfqlang.study.runner import Job, Runner
from mfqlang.study.simulated.checking import DISAGREEMENT, CheckedOptima, ExactArguments
from mfqlang.study.simulated.lab import Lab
from mfqlang.study.simulated.optima import SimulatedOptima
from mfqlang.study.tasks import Outcome
from mfqlang.syntax import tree

# A search gets as much of the budget as this many experiments.
_WORTH_OF_A_SEARCH = 4
# A simulated value with no spread, such as a constant, may still be off by this share: it is a long sum.
_ROUNDING_ALLOWANCE = 1e-9
# What two dry runs take the measures to be.
_GUESS, _OTHER_GUESS = 0.25, 0.3
# A query that misses its precision by less than the second factor is tried again, with the third to spare.
_MOST_TRIES, _LARGEST_SHORTFALL, _EXTRA_PRECISION = 3, 30, 1.1


def simulate(
    job: Job,
    budget: Budget,
    seed: int | None,
    warnings: dict[Diagnostic, None],
    exact: ExactArguments | None = None,
) -> tuple[Results, list[Diagnostic]]:
    """The estimates, and a diagnostic for each query that has none. The experiments share the budget equally.

    A search counts as several. With `exact`, it only has its point checked, and a fault spares the other queries.
    """
    lab = Lab(job, exact=exact)
    survey, outcomes = _rehearsed(lab)
    if refused := _refused(lab, outcomes):
        job = replace(job, queries=tuple(query for query in job.queries if query not in refused))
        survey, _ = _rehearsed(lab := Lab(job, exact=exact))
    agenda, count = common_agenda(survey.agenda, _rehearsed(Lab(job, exact=exact), _OTHER_GUESS)[0].agenda)
    worth = 1 if exact else _WORTH_OF_A_SEARCH
    count += worth * lab.noisy
    # The engine is loaded, or on first use compiled, before any clock starts.
    from mfqlang.simulate.simulator import Simulator

    for is_network in survey.loops | lab.loops:
        load_loop(is_network)
    entropy = int(np.random.default_rng(seed).integers(2**63))
    each, wanted = budget.shared_by(max(1, count)), budget.precision
    lab = Lab(job, each.shared_by(1 / worth), entropy, exact)
    names = {query.name.id: query.name.span for query in job.queries if not _is_a_search(query)}
    for tries_left in reversed(range(_MOST_TRIES)):
        found = lab.warnings = dict(lab.doubts)
        answerer = partial(Simulator, agenda, each, entropy, found.setdefault, survey.hosts)
        runner = _runner(lab, answerer, keeps_going=exact is not None)
        try:
            results, failures = runner.study.run(runner.in_turn, found)
        except BaseException:
            warnings.update(found)
            raise
        # A search has a warning of its own, which names what it could not tell apart.
        estimates = [row for row in results.rows if row.query in names]
        rough = [row for row in estimates if wanted and (row.error or 0) > wanted * abs(row.value)]
        shortfalls = [(row.error or 0) / abs(row.value) / (wanted or 1) for row in rough if row.value]
        # A query's arithmetic can magnify its measures' errors, so then they are asked for more.
        is_arithmetic = any(not _is_one_measure(job, row) for row in rough if row.value)
        if not (tries_left and is_arithmetic and each.precision and max(shortfalls) < _LARGEST_SHORTFALL):
            break
        each = replace(each, precision=each.precision / max(shortfalls) / _EXTRA_PRECISION)
    warnings.update(found)
    for row in rough:
        message = f"the simulation ended before this reached the precision of {100 * (wanted or 0):g}%"
        warnings[
            replace(warning(names[row.query], message, "raise `--seconds`"), point=point_text(row.at))
        ] = None
    return replace(results, warnings=tuple(dict.fromkeys([*results.warnings, *warnings]))), [
        *dict.fromkeys(refused.values()),
        *failures,
    ]


def _runner(lab: Lab, new_answerer: Callable[[], Answerer], keeps_going: bool) -> Runner:
    runner = Runner(lab.job, lab.guarded(new_answerer), keeps_going, lab.warnings)
    runner.session.optima = (CheckedOptima if lab.exact else SimulatedOptima)(runner.session, lab)
    return runner


def _refused(lab: Lab, outcomes: list[Outcome]) -> dict[tree.Query, Diagnostic]:
    """The queries that need what no simulation can give. The others are still answered."""
    reasons = {refusal.span: refusal for refusal in lab.refusals}
    return {
        lab.job.queries[outcome.item.query]: reasons[outcome.failure.span]
        for outcome in outcomes
        if outcome.failure and outcome.failure.span in reasons
    }


def _is_one_measure(job: Job, row: Row) -> bool:
    value = next(query.value for query in job.queries if query.name.id == row.query)
    name = value.function if isinstance(value, tree.Call) else value
    return isinstance(name, tree.Name) and name.id in STATISTICS


def _is_a_search(query: tree.Query) -> bool:
    return isinstance(query.value, tree.Search | tree.Optimization)


def _rehearsed(lab: Lab, guess: float = _GUESS) -> tuple[Survey, list[Outcome]]:
    """A run with stand-ins for the measures, which shows what is asked and the shape of the answers."""
    survey = Survey(guess)
    dry = _runner(lab, lambda: survey, keeps_going=True)
    return survey, [outcome for task in dry.study.tasks() for outcome in dry.perform(task)]


def has_only_single_values(job: Job) -> bool:
    """Whether it is sure, without solving, that no query has a sweep, a `for` or a list for its value."""
    if job.sweep or any(query.loops for query in job.queries):
        return False
    queries = tuple(query for query in job.queries if not _is_a_search(query))
    if any(re.search(r"\bif\b.*\[", query.value.span.text, re.DOTALL) for query in queries):
        return False  # a stand-in may choose the branch without the list
    try:
        _, outcomes = _rehearsed(Lab(replace(job, queries=queries)))
    except ModelError:
        return False
    return all(len(outcome.rows) == 1 and not outcome.rows[0].at for outcome in outcomes)


def verified(
    job: Job,
    exact: Results,
    budget: Budget,
    seed: int | None,
    warnings: dict[Diagnostic, None],
    failed_points: Collection[str] = (),
) -> Results:
    """The exact results with a simulation beside them. An interrupt keeps them all, verified or not."""
    for query in (far := [query for query in job.queries if asks_only_of_tails([query])]):
        message = "not verified: a simulation can't see the far tail, so it has no estimate of its own"
        warnings[warning(query.name.span, message)] = None
    job = replace(job, queries=tuple(query for query in job.queries if query not in far))
    # An argument is taken as it is, so there is nothing to show beside it.
    queries = {query.name.id: query for query in job.queries if not isinstance(query.value, tree.Search)}
    try:
        simulated, failures = simulate(job, budget, seed, warnings, ExactArguments(job, exact.rows))
    except KeyboardInterrupt as stop:
        keep(stop, _compared(exact, kept(stop) or Results(()), queries, warnings))
        raise
    for failure in failures:
        if failure.point not in failed_points:
            message = f"not verified: {failure.message}"
            warnings[replace(failure, message=message, severity="warning", point="")] = None
    return _compared(exact, simulated, queries, warnings)


def _compared(
    exact: Results, simulated: Results, queries: dict[str, tree.Query], warnings: dict[Diagnostic, None]
) -> Results:
    found = {(row.query, *row.at.items()): row for row in simulated.rows if row.query in queries}
    rows = [_beside(row, found.get((row.query, *row.at.items()))) for row in exact.rows]
    for row in rows:
        if row.simulated and not row.simulated.agrees:
            value, half_width, _ = row.simulated
            message = (
                f"the simulation disagrees: it gives {value:.6g} ± {half_width:.1g}, not {row.value:.6g}"
            )
            hint = "raise `--seconds`; if they still differ, please report it"
            warnings[
                replace(warning(queries[row.query].name.span, message, hint), point=point_text(row.at))
            ] = None
    return Results(tuple(rows), tuple(warnings), exact.incomplete)


def _beside(exact: Row, simulated: Row | None) -> Row:
    if simulated is None:
        return exact
    half_width = simulated.error or 0.0
    allowed = DISAGREEMENT * half_width + (exact.error or 0) + _ROUNDING_ALLOWANCE * abs(simulated.value)
    gap = abs(exact.value - simulated.value)
    agrees = exact.value == simulated.value or (gap < np.inf and gap <= allowed)
    return replace(exact, simulated=Simulated(simulated.value, half_width, bool(agrees)))
