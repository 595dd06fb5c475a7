"""Reads the measures in a query, such as `prob(...)` and `loss_ratio`, and has each one answered."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import lru_cache, partial

from mfqlang.diagnostics import did_you_mean
from mfqlang.elaborate.declarations.bandwidth import BANDWIDTH_IN_A_QUERY
from mfqlang.elaborate.declarations.customers import CUSTOMER_WORDS, TWIN, check_customers, customer_leaf
from mfqlang.elaborate.declarations.handles import read_event
from mfqlang.elaborate.declarations.passages import (
    PassageReader,
    cut_off,
    first_of,
    refuse_misplaced_integral,
    term_by_term,
)
from mfqlang.elaborate.declarations.queues import Queue, refuse_top
from mfqlang.elaborate.eval.callables import Arguments, Builtin, Form, Namespace, bind
from mfqlang.elaborate.eval.evaluator import Evaluator
from mfqlang.elaborate.eval.scope import AtItsUse, Lazy, Scope, Yielding
from mfqlang.elaborate.eval.values import Value, describe, expect_term, expect_whole
from mfqlang.ir import terms
from mfqlang.ir.distributions import Concentrated
from mfqlang.ir.laws import Law
from mfqlang.ir.measure import (
    Answerer,
    Horizon,
    Measure,
    Passage,
    Quantity,
    at_the_ends,
    estimates_in,
    quantities_in,
)
from mfqlang.ir.model import Buffer, Event, Model
from mfqlang.ir.scalars import (
    error_of,
    estimated,
    on_numbers,
    rounding_of,
    show,
    snapped,
)
from mfqlang.ir.site import Site
from mfqlang.ir.terms import LEVEL, TOP, Term
from mfqlang.ir.vocabulary import QUANTITIES, STATISTICS, members_of
from mfqlang.syntax import tree

# What rounding can do to an exact answer, as a share of it. The kernel is usually within 1e-14.
_SOLVER_ROUNDING = 5e-13
# Near the smallest doubles, a part of an answer may have underflowed.
_UNDERFLOW = 1e-303


class Period(Namespace):
    """A period's name in a query, whose members are its quantities."""

    def __init__(self, name: str, members: Sequence[str]) -> None:
        self._name, self._members = name, members
        self.description = f"a period; name one of its quantities, as in `{name}.duration`"

    def member(self, name: str, indices: Sequence[Value], site: Site) -> Term:
        if name not in self._members:
            hint = did_you_mean(name, self._members) or f"it has {', '.join(self._members)}"
            raise site.error(f"`{self._name}` has no quantity `{name}`", hint)
        if len(indices) > len(QUANTITIES[f"{self._name}.{name}"].arguments):
            raise site.error("only `busy.lost` and `busy.full_time` take an index: the number of one spell")
        spell = float(expect_whole(indices[0], "the number of a spell", site, least=1)) if indices else None
        return terms.leaf(Quantity(f"{self._name}.{name}", spell).key, site, is_continuous=True)


class MeasureReader:
    """The built-in names of one query. `model` gives its model, or refuses at the place that needs one."""

    def __init__(
        self, evaluator: Evaluator, query: tree.Query, model: Callable[[Site], Model], answer: Answerer
    ):
        self._evaluator, self._query, self._model, self._answer = evaluator, query, model, answer
        self.scope = Scope(None)
        self._passages = PassageReader(model)
        # The earlier queries that measure their namesakes, as `query wait = mean(wait)` does.
        self.namesakes: Collection[str] = ()
        self._is_in_a_clause = False

    def names(self) -> dict[str, Value]:
        site = self._evaluator.site(self._query)
        names: dict[str, Value] = {}
        for name, statistic in STATISTICS.items():
            if statistic.arguments:
                names[name] = Form(name, partial(self._call, name))
            else:
                names[name] = AtItsUse(partial(self._flow_measure, name))
        names |= {name: terms.leaf(name, site) for name in ("inflow", "outflow", "drift", TOP)}
        names |= {name: Yielding(partial(self._customer, name)) for name in CUSTOMER_WORDS}
        names |= self._passages.names()
        names |= {"decay_rate": Yielding(self._decay_rate), BANDWIDTH_IN_A_QUERY: self._bandwidth}
        return names | {
            LEVEL: terms.leaf(LEVEL, site, is_continuous=True),
            "delay": terms.leaf(Quantity("delay").key, site, is_continuous=True),
            "amount": Builtin("amount", self._amount),
            "busy": Period("busy", members_of("busy")),
            "idle": Period("idle", members_of("idle")),
        }

    def _event(self, node: tree.Expr, scope: Scope, model: Model) -> Event:
        return read_event(self._evaluator, node, scope, model.capacity)

    def _amount(self, arguments: Arguments, site: Site) -> Term:
        colors = self._model(site).colors
        color = expect_whole(bind("amount", ["c"], ["c"], arguments, site)["c"], "a color", site)
        if not 1 <= color <= colors:
            raise site.error(
                f"there is no color {color}: "
                + (f"they are 1..{colors}" if colors else "this queue has none")
            )
        return terms.leaf(Quantity("amount", float(color)).key, site, is_continuous=True)

    def _customer(self, name: str, site: Site) -> Term:
        return customer_leaf(name, self._customers_model(site), site)

    def _customers_model(self, site: Site) -> Model:
        model, twin = self._model(site), self.scope.find(TWIN)
        twin = twin.get(site) if isinstance(twin, Lazy) and not model.service else None
        return _renamed(twin.model, model.name) if isinstance(twin, Queue) else model

    def _inside_a_measure(self, scope: Scope) -> Scope:
        """After `query wait = mean(wait)`, the `wait` in `prob(wait > 1)` is still the customer's."""
        meant = [name for name in self.namesakes if isinstance(scope.find(name), Yielding)]
        return Scope(scope, {name: AtItsUse(partial(self._customer, name)) for name in meant})

    def _warn_of_namesakes(self, subject: Term) -> None:
        """Beside the other time, as in `prob(sojourn > wait)`, the query's number would make sense too."""
        times = {quantity.name for quantity in quantities_in(subject)} & {"wait", "sojourn"}
        for name in sorted(times.intersection(self.namesakes)) if len(times) > 1 else ():
            self._evaluator.warn(
                terms.first_use(subject, Quantity(name).key).site.warning(
                    f"this is each customer's `{name}`, and not the query `{name}`",
                    "rename the query, so that each can be told from the other",
                )
            )

    def _flow_measure(self, kind: str, site: Site, buffer: Buffer | None = None) -> float:
        if kind == "loss_ratio" and (buffer or self._model(site)).capacity == math.inf:
            hint = "what regimes or handlers turn away is not offered; measure that with `mean` or `seen by`"
            self._evaluator.warn(
                site.warning("without a `capacity` nothing is lost, so `loss_ratio` is 0", hint)
            )
        return self._ask(kind, site, buffer=buffer.number if buffer else None)

    def _decay_rate(self, site: Site, buffer: int | None = None) -> float:
        if self._query.time or self._query.seen_by:
            raise site.error("`decay_rate` belongs to the long run, so it takes no `at time` or `seen by`")
        return self._answered(self._model(site), Measure("decay_rate", site, buffer=buffer))

    def _bandwidth(self, alone: Model | None, measure: Measure) -> float:
        return self._answered(alone or self._model(measure.site), measure)

    def _call(self, kind: str, node: tree.Call, scope: Scope) -> float:
        evaluator, site = self._evaluator, self._evaluator.site(node)
        model, names = self._model(site), STATISTICS[kind].arguments
        if kind == "prob" and node.arguments and (label := node.arguments[0].name) and label.id not in names:
            raise evaluator.site(node.arguments[0]).error("`=` names an argument", "to compare, write `==`")
        bound = bind(
            kind, names, names, [(arg.name.id if arg.name else None, arg) for arg in node.arguments], site
        )
        first, *rest = (bound[name] for name in names)
        clause, wrong = (first.when, first.given) if kind == "frequency" else (first.given, first.when)
        if wrong := wrong or next((arg.given or arg.when for arg in rest), None):
            word = "when" if kind == "frequency" else "given"
            raise evaluator.site(wrong).error(
                f"`{kind}` takes its condition after its first argument, with `{word}`"
            )
        given, inside = None, self._inside_a_measure(scope)
        if clause:
            given = expect_term(
                evaluator.value(clause, inside), "truth", "the condition", evaluator.site(clause)
            )
        if kind == "frequency":
            return self._ask(kind, site, None, given, event=self._event(first.value, scope, model))
        value = evaluator.value(first.value, inside)
        if isinstance(value, Law | Concentrated):
            raise site.error(
                f"`{kind}` measures the queue, not a distribution", "a distribution has `.mean` and `.scv`"
            )
        wanted: terms.Kind = "truth" if kind == "prob" else "number"
        subject = expect_term(value, wanted, f"the argument of `{kind}`", evaluator.site(first.value))
        if not subject.reads and not first_of("integral", subject):
            hint = "a name of yours may hide the one that you mean"
            evaluator.warn(
                site.warning(
                    f"`{first.value.span.text}` is a constant: it does not depend on the queue", hint
                )
            )
        self._warn_of_namesakes(subject)
        argument = evaluator.fixed(rest[0].value, scope, "number", f"`{names[1]}`") if rest else 0.0
        if kind == "quantile" and not 0 < argument < 1:
            raise evaluator.site(rest[0]).fault(
                f"a quantile's p must be between 0 and 1, not {show(argument)}"
            )
        return self._ask(kind, site, subject, given, argument)

    def _ask(
        self,
        kind: str,
        site: Site,
        subject: Term | None = None,
        given: Term | None = None,
        argument: float = 0.0,
        event: Event | None = None,
        buffer: int | None = None,
    ) -> float:
        model, query = self._model(site), self._query
        if self._is_in_a_clause:
            raise site.error(
                "a measure can't stand after `at time` or `seen by`, which apply to every measure of the query",
                "give it a query of its own, and use that query's name here",
            )
        if query.seen_by and subject is None:
            raise site.error(f"`{kind}` is a rate over time, so it can't be `seen by` an event")
        self._is_in_a_clause = True
        try:
            if query.seen_by:
                event = self._event(query.seen_by, self.scope, model)
            measure = self._at_its_time(Measure(kind, site, subject, given, argument, event, buffer=buffer))
        finally:
            self._is_in_a_clause = False
        if (found := first_of("before", *measure.terms)) and not isinstance(measure.time, Passage):
            raise found.site.error(
                "`before` looks back from the end of a passage, and this query has none",
                "add `at time time_to(...)`; `seen by` already reads the state before its event",
            )
        if found := first_of("integral", *measure.terms):
            refuse_misplaced_integral(measure, found)
            assert subject is not None
            return term_by_term(measure, subject, partial(self._answered, model))
        return self._answered(model, measure)

    def _answered(self, model: Model, measure: Measure) -> float:
        if (subject := measure.subject) and _is_a_sum(measure) and not _is_a_service_time(model, subject):
            parts = [self._answered(model, replace(measure, subject=arg)) for arg in subject.args]
            return on_numbers(subject.op, parts, measure.site)
        measure = self._passages.with_goals(measure)
        if not model.colors:
            refuse_top(measure.all_terms)
        _refuse_mixtures(measure)
        if model.is_unordered:
            _refuse_laws_of_amounts(measure)
        if measure.family == "customer":
            model = self._customers_model(measure.site)
            check_customers(model, measure)
        measure = _without_hidden_rounding(measure)
        value = self._answer(model, measure)
        if not math.isfinite(value):
            return value
        inherited = sum(
            max(abs(self._answer(model, other) - value) for other in ends) for ends in at_the_ends(measure)
        )
        # A quantile knows its own rounding, which is none at a point mass.
        rounding = _SOLVER_ROUNDING * abs(value) + _UNDERFLOW if value and measure.kind != "quantile" else 0.0
        return estimated(value, error_of(value) + inherited, max(rounding_of(value), rounding))

    def _at_its_time(self, measure: Measure) -> Measure:
        if self._query.time is None:
            return measure
        time = self._evaluator.value(self._query.time, self.scope)
        site = self._evaluator.site(self._query.time)
        if not (passage := self._passages.passage(time)):
            return replace(measure, time=_horizon(time, site))
        if measure.subject is None:
            raise measure.site.error(f"`{measure.kind}` is a rate over time, so it has no value at a passage")
        if quantities_in(time)[0].name == "time_to":
            measure = cut_off(measure, self._passages.model(site))
        return replace(measure, time=passage)


def _horizon(time: Value, site: Site) -> Horizon:
    if isinstance(time, Term) and quantities_in(time):
        raise site.error(
            "`at time` takes a number, a distribution or one `time_to(...)`",
            "for the first of two passages, write `time_to(A or B)`",
        )
    if not isinstance(time, float | Law | Concentrated):
        raise site.error(f"a time must be a number or a distribution, not {describe(time)}")
    if isinstance(time, float) and not 0 <= time < math.inf:
        if time < 0:
            raise site.error(f"the time is negative: {show(time)}")
        raise site.error("the time must be finite", "for the long run, leave out `at time`")
    return time


@lru_cache(maxsize=16)
def _renamed(model: Model, name: str) -> Model:
    """Kept, because solvers know a model by its identity."""
    return replace(model, name=name)


def _is_a_sum(measure: Measure) -> bool:
    """The mean of a sum needs no joint law, if its parts are averaged over the same things."""
    subject = measure.subject
    if measure.kind != "mean" or subject is None or subject.op not in ("+", "-") or len(subject.smooth) < 2:
        return False
    names = {quantity.name for quantity in measure.quantities}
    is_of_paths = names <= {"time_to", "passage"}
    is_of_periods = all("." in name for name in names)
    is_of_customers = names <= set(CUSTOMER_WORDS)
    return names == {"amount"} or (
        (is_of_paths or is_of_periods or is_of_customers) and not measure.reads_state
    )


def _is_a_service_time(model: Model, subject: Term) -> bool:
    """A job's `sojourn - wait` stays whole, since its mean can be finite where a heavy tail makes both infinite."""
    leaves = {arg.data for arg in subject.args if arg.op == "leaf"}
    return not model.is_discrete and leaves == {Quantity("wait").key, Quantity("sojourn").key}


def _without_hidden_rounding(measure: Measure) -> Measure:
    plain = {node: terms.constant(snapped(node.data), node.site) for node in estimates_in(measure)}
    time = snapped(measure.time) if isinstance(measure.time, float) else measure.time
    measure = measure.with_replaced(plain) if plain else measure
    return replace(measure, time=time, argument=snapped(measure.argument))


def _refuse_laws_of_amounts(measure: Measure) -> None:
    """An unordered color lies in any number of layers, and only the mean of their total is known."""
    amounts = {quantity.key for quantity in measure.quantities if quantity.name == "amount"}
    if not amounts:
        return

    def is_linear(term: Term) -> bool:
        reading = [arg for arg in term.args if arg.reads & amounts]
        if term.op in ("*", "/"):
            return (
                len(reading) == 1 and is_linear(reading[0]) and (term.op == "*" or reading[0] is term.args[0])
            )
        if term.op == "where":
            return not term.args[0].reads & amounts and all(map(is_linear, reading))
        return term.op in ("leaf", "+", "-", "negate") and all(map(is_linear, reading))

    reading = [term for term in measure.all_terms if term.reads & amounts]
    if measure.kind != "mean" or any(term is not measure.subject or not is_linear(term) for term in reading):
        raise measure.site.error(
            "with unordered colors, `amount(c)` stands only in a mean, and only as a term or a factor there",
            "write `mean(amount(c))` or `mean(amount(c) given level > x)`; `top` and `level` have their whole laws",
        )


def _refuse_mixtures(measure: Measure) -> None:
    quantities, site = measure.quantities, measure.site
    for node in terms.walk(measure.terms):
        if node.op == "race" and not all(q.word.can_race for q in quantities_in(node)):
            raise node.site.error(
                "only `time_to(x)`, `delay`, `wait`, `sojourn` and `busy.duration` can be compared with a distribution"
            )
    if measure.family == "state" and all(quantity.family == "state" for quantity in quantities):
        return
    first = next(quantity for quantity in quantities if quantity.family != "state")
    if other := next((quantity for quantity in quantities if quantity.family != first.family), None):
        raise site.error(
            f"`{first}` and `{other}` have no joint law here", "ask about each in its own measure"
        )
    if measure.reads_state:
        is_passage = first.name in ("time_to", "passage")
        hint = (
            "for the state at that moment, put `at time time_to(...)` after the measure"
            if is_passage
            else None
        )
        if first.family == "customer":
            hint = (
                "for only some customers, let their arrivals emit an event of their own, and ask `seen by` it"
            )
        raise site.error(f"`{first}` can't be mixed with the queue's state in one measure", hint)
    if first.family == "customer":
        return
    if measure.time is not None or measure.event is not None:
        raise site.error(
            f"`{first}` is not a part of the state, so it takes no `at time`, `seen by` or `frequency`"
        )
