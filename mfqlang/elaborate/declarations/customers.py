"""A discrete queue's `service`, `servers` and `patience`, and where `wait`, `sojourn` and `served` have a meaning."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from mfqlang.elaborate.eval.evaluator import Evaluator
from mfqlang.elaborate.eval.scope import Scope
from mfqlang.elaborate.eval.values import describe, expect_term, expect_whole, kind_of
from mfqlang.ir import terms
from mfqlang.ir.distributions import Concentrated
from mfqlang.ir.measure import Measure, Quantity
from mfqlang.ir.model import Handler, LevelEvent, Model, Service, SourceEvent
from mfqlang.ir.scalars import show
from mfqlang.ir.site import Site
from mfqlang.ir.terms import Term
from mfqlang.syntax import tree

CUSTOMER_WORDS = ("wait", "sojourn", "served")
# A queue that writes its departures as jumps may give, under this name, the same queue written with `service`.
TWIN = "same_with_service"

_Setting = tuple[tree.Setting, Scope]


def with_service(model: Model, evaluator: Evaluator, setting: Callable[[str], _Setting | None]) -> Model:
    """`setting` finds the queue's statement with a keyword."""
    named = [key for key in ("service", "servers", "patience") if key in model.sites]
    if not named:
        return model
    site = model.sites[named[0]]
    if not model.is_discrete:
        raise site.error(
            f"a fluid queue holds work, not customers, so it can't have `{named[0]}`",
            "write `discrete queue`, or bring each job's work with `jump`, as in `jump Exp(1)`, and add an `outflow`",
        )
    law, servers, patience = map(setting, ("service", "servers", "patience"))
    if law is None:
        raise site.error(f"`{named[0]}` needs a `service` time", "add one, as in `service Exp(mean = 2)`")
    for handler in model.handlers:
        if handler.jump and handler.jump.is_down:
            raise handler.jump.site.error(
                "a queue with `service` can't `jump down`: its customers leave when they are served",
                "for customers who give up, use `patience`; or drop `service`, and write each departure as a jump",
            )
    service = Service(
        _time(evaluator, *law),
        _servers(evaluator, *servers) if servers else terms.constant(1.0, site),
        _time(evaluator, *patience) if patience else terms.constant(math.inf, site),
        site,
    )
    return replace(model, service=service)


def _time(evaluator: Evaluator, node: tree.Setting, scope: Scope) -> Term:
    value, site = evaluator.value(node.value, scope), evaluator.site(node.value)
    if isinstance(value, Concentrated):
        raise site.error(f"`CME` is only a horizon, so it can't be a `{node.keyword}` time", "write a number")
    if kind_of(value) not in ("number", "distribution"):
        raise site.error(f"`{node.keyword}` takes a time: a number or a distribution, not {describe(value)}")
    if isinstance(value, float):
        if value < 0:
            raise site.error(f"the `{node.keyword}` time is negative: {show(value)}")
        if node.keyword == "service" and value in (0, math.inf):
            raise site.error(f"a `service` time must be above 0 and finite, not {show(value)}")
    return terms.constant(value, site)


def _servers(evaluator: Evaluator, node: tree.Setting, scope: Scope) -> Term:
    value, site = evaluator.value(node.value, scope), evaluator.site(node.value)
    if isinstance(value, float) and value != math.inf:
        value = float(expect_whole(value, "the number of servers", site, least=1))
    return expect_term(value, "number", "the number of servers", site)


def customer_leaf(name: str, model: Model, site: Site) -> Term:
    if name == "served" and not model.service:
        raise site.error(
            f"`served` tells who did not run out of `patience`, and `{model.name}` has no `service`",
            "for the share that is turned away, ask for `loss_ratio`",
        )
    if name == "wait" and model.colors:
        raise site.error(
            "with colors the newest fluid leaves first, so a job has no `wait`",
            "ask for `sojourn`, which lasts until the level is back where the job found it",
        )
    if name == "wait" and model.is_discrete and not model.service:
        raise site.error(
            f"`wait` lasts until service starts, and `{model.name}` has no `service`",
            "ask for `sojourn`, or replace `jump down` by `service` and `servers`",
        )
    if not any(handler.jump and not handler.jump.is_down for handler in model.handlers):
        raise site.error(
            f"`{name}` belongs to a customer, and `{model.name}` has none: no handler jumps up",
            None if model.is_discrete else "for the wait of fluid that flows in, ask for `delay`",
        )
    leaf = terms.leaf(Quantity(name).key, site, is_continuous=name != "served")
    leaf.kind = "truth" if name == "served" else "number"
    return leaf


def check_customers(model: Model, measure: Measure) -> None:
    """Refuses the clauses that mean nothing for a customer."""
    name, site = measure.quantities[0], measure.site
    if measure.subject is None:
        raise site.error(f"`{name}` belongs to a customer, so it can't be the condition of a `frequency`")
    if measure.time is not None:
        raise site.error(f"`{name}` is taken over all customers in the long run, so it takes no `at time`")
    if isinstance(measure.event, LevelEvent):
        raise site.error(
            f"`{name}` can be `seen by` only an event of a source, whose jumps bring the customers"
        )
    if measure.event and not any(_brings_customers(handler, measure.event) for handler in model.handlers):
        event = f"{measure.event.source}.{measure.event.label}"
        raise site.error(
            f"`{event}` brings no customers, so none has a `{name}` to be `seen by` it",
            "name an event whose handler jumps up, or leave out `seen by` to count every customer",
        )


def _brings_customers(handler: Handler, event: SourceEvent) -> bool:
    """One move may emit several events, so any arrival from the event's source may come with it."""
    is_arrival = handler.jump is not None and not handler.jump.is_down
    return is_arrival and isinstance(handler.trigger, SourceEvent) and handler.trigger.source == event.source
