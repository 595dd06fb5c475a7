"""The built-in laws, `Clock` and `Trace`, and the members of a law."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mfqlang import limits
from mfqlang.diagnostics import did_you_mean
from mfqlang.elaborate.eval.callables import Arguments, Builtin, bind
from mfqlang.elaborate.eval.uncertain import settled
from mfqlang.elaborate.eval.values import (
    Value,
    deferred,
    describe,
    expect,
    expect_fixed,
    is_list,
    items,
    kind_of,
    make_list,
    terms_in,
)
from mfqlang.ir import distributions, families
from mfqlang.ir.distributions import Concentrated, Distribution
from mfqlang.ir.laws import GeneralLaw
from mfqlang.ir.model import Chain, Label, Recording, Source, Timer
from mfqlang.ir.scalars import show
from mfqlang.ir.site import Site
from mfqlang.ir.terms import Term

_LIST_PARAMETERS = {"probs", "rates", "continue", "alpha", "A", "list"}
_MEMBERS = ("mean", "scv", "alpha", "A")


def _plain(value: Value, site: Site) -> Value:
    """A list with plain numbers in place of its estimates."""
    if isinstance(value, tuple):
        return make_list([_plain(item, site) for item in value], site)
    return settled(value, site) if isinstance(value, float) else value


def _argument(parameter: str, value: Value, site: Site) -> Value:
    if parameter == "laws":
        for item in items(value) if is_list(value) else [None]:
            if kind_of(item) not in ("number", "distribution"):
                found = describe(value) if item is None else f"one that holds {describe(item)}"
                raise site.error(f"`laws` must be a list of laws or numbers, not {found}")
        return items(_plain(value, site))
    if parameter not in _LIST_PARAMETERS:
        return settled(expect(value, "number", f"`{parameter}`", site), site)
    if not isinstance(numbers := _plain(value, site), np.ndarray):
        raise site.error(f"`{parameter}` must be a list of numbers, not {describe(value)}")
    return numbers


def _law(
    name: str, parameters: Sequence[str], build: Callable[..., Value], optional: Sequence[str] = ()
) -> Builtin:
    def call(arguments: Arguments, site: Site) -> Value:
        bound = bind(name, [*parameters, *optional], parameters, arguments, site)
        if len(optional) == 2 and len(arguments) > len(parameters) + 1:
            raise site.error(f"`{name}` takes either a {optional[0]} or a mean, not both")

        def checked(*values: Value) -> Value:
            given = {key: _argument(key, value, site) for key, value in zip(bound, values, strict=True)}
            return build(site, *(given.get(parameter) for parameter in (*parameters, *optional)))

        if not terms_in(tuple(bound.values())):
            return checked(*bound.values())
        if name == "CME":
            raise site.error("a CME is only a horizon, so it can't depend on the queue's state")
        term = deferred(checked, list(bound.values()), "distribution", site)
        term.data.shape = _known_shape(name, bound)
        return term

    return Builtin(name, call)


def _known_shape(name: str, bound: dict[str, Value]) -> tuple[int, Value] | None:
    """The order and `alpha` of a distribution whose rates depend on the state, if its order does not."""
    if name in ("HyperExp", "PH"):
        alpha = bound["probs" if name == "HyperExp" else "alpha"]
        return (len(alpha), alpha) if is_list(alpha) else None
    order = 1.0 if name == "Exp" else bound.get("shape" if name == "Gamma" else "k")
    if is_list(bound.get("rates")):
        order = len(bound["rates"])
    if not isinstance(order, int | float) or not 1 <= order <= limits.DISTRIBUTION_ORDER:
        return None
    return None if name == "Gamma" and order % 1 else (int(order), np.eye(1, int(order))[0])


def has_law_member(value: Value, name: str) -> bool:
    """A number is a law too. But `level.mean` is a slip for `mean(level)`, not the mean of a constant."""
    if kind_of(value) == "number":
        is_random = isinstance(value, Term) and (value.op in ("leaf", "flow") or bool(value.smooth))
        return name in _MEMBERS and not is_random
    return kind_of(value) == "distribution" or isinstance(value, Concentrated)


def law_member(value: Value, name: str, site: Site) -> Value:
    if name not in _MEMBERS:
        raise site.error(
            f"a distribution has no `{name}`", did_you_mean(name, _MEMBERS) or f"it has {', '.join(_MEMBERS)}"
        )
    if isinstance(value, Concentrated):
        from mfqlang.cme import concentrated_shape

        shape = concentrated_shape(value.order)
        return {"mean": value.mean, "scv": shape.scv, "alpha": shape.alpha, "A": shape.matrix / value.mean}[
            name
        ]
    if name in ("mean", "scv"):
        if kind_of(value) == "number":
            return value if name == "mean" else 0.0
        if isinstance(value, Term):
            return deferred(lambda found: law_member(found, name, site), [value], "number", site)
        if name == "scv" and value.mean == math.inf:
            raise site.fault("this law has an infinite mean, so its scv is not defined")
        return float(getattr(value, name))
    if isinstance(value, Distribution):
        return getattr(value, name)
    if isinstance(value, GeneralLaw) or kind_of(value) == "number":
        raise site.error(
            f"only a phase-type law has `.{name}`, and this is "
            + ("not one" if isinstance(value, GeneralLaw) else describe(value)),
            "a source can wait for a time of any law: `a -> b after law`",
        )
    if (shape := _shape_of(value)) is None:
        raise site.error(f"`.{name}` needs the same number of phases and the same start in every state")
    order, alpha = shape

    def entry(i: int, j: int) -> Term:
        return deferred(lambda found: float(found.A[i, j]), [value], "number", site)

    return alpha if name == "alpha" else tuple(tuple(entry(i, j) for j in range(order)) for i in range(order))


def _shape_of(term: Term) -> Value:
    if term.op == "constant":
        return (len(term.data.alpha), term.data.alpha) if isinstance(term.data, Distribution) else None
    if term.op in ("where", "select"):
        first, *others = (_shape_of(option) for option in term.args[1:])
        agree = first and all(other and np.array_equal(other[1], first[1]) for other in others)
        return first if agree else None
    return getattr(term.data, "shape", None)


def _test(name: str, holds: Callable[[Value], bool]) -> Builtin:
    return Builtin(name, lambda arguments, site: holds(bind(name, ["x"], ["x"], arguments, site)["x"]))


def _is_phase_type(value: Value) -> bool:
    """Whether it has `.alpha` and `.A`."""
    if isinstance(value, Term):
        return value.kind == "distribution" and _shape_of(value) is not None
    return isinstance(value, Distribution | Concentrated)


def _clock(arguments: Arguments, site: Site) -> Source:
    period = bind("Clock", ["period"], ["period"], arguments, site)["period"]
    period = settled(expect_fixed(period, "number", "a clock's period", site), site)
    if not 0 < period < math.inf:
        raise site.fault(f"a clock's period must be positive and finite, not {show(period)}")
    ticks = frozenset([Label("tick")])
    timer = Timer(0, 0, period, ticks, site)
    chain = Chain("Clock", (Label("running"),), np.ones(1), {}, (), ticks, (), site, (timer,), is_clock=True)
    return Source(((1, chain),))


def _trace(arguments: Arguments, site: Site) -> Source:
    bound = bind("Trace", ["values", "step"], ["values", "step"], arguments, site)
    values, step = (
        bound["values"],
        settled(expect_fixed(bound["step"], "number", "a trace's step", site), site),
    )
    if not 0 < step < math.inf:
        raise site.fault(f"a trace's step must be positive and finite, not {show(step)}")
    if not is_list(values):
        raise site.error(
            f"`Trace` takes a list of rates, not {describe(values)}", "as in `Trace([2, 0, 5], 1)`"
        )
    if not len(values):
        raise site.fault("a trace needs at least one value")
    if is_list(values[0]):
        hint = 'pick one column, as in `load("data.csv", column = 2)`'
        raise site.error("`Trace` takes a list of rates, not a matrix", hint)
    if not isinstance(values, np.ndarray):
        values = [
            settled(expect_fixed(value, "number", "each value of a trace", site), site) for value in values
        ]
    rates = np.ascontiguousarray(values, float)
    if not (is_finite := np.isfinite(rates)).all():
        place = int(is_finite.argmin())
        raise site.fault(f"value {place + 1} of this trace must be finite, not {show(rates[place])}")
    timers, nothing = (Timer(0, 0, step, frozenset(), site),), frozenset[Label]()
    chain = Chain("Trace", (Label("running"),), np.ones(1), {}, (), nothing, (), site, timers)
    return Source(((1, replace(chain, trace=Recording(rates, step))),))


LAW_BUILTINS = (
    _law("Exp", (), distributions.exponential, ("rate", "mean")),
    _law("Erlang", ("k",), distributions.erlang, ("rate", "mean")),
    _law("HyperExp", ("probs", "rates"), distributions.hyperexponential),
    _law("Coxian", ("rates", "continue"), distributions.coxian),
    _law("PH", ("alpha", "A"), distributions.phase_type),
    _law("Fit", ("mean", "scv"), distributions.fit),
    _law("CME", ("N", "mean"), distributions.concentrated),
    _law("LogNormal", (), families.lognormal, ("mean", "scv", "mu", "sigma")),
    _law("Gamma", ("shape",), families.gamma, ("rate", "mean")),
    _law("Weibull", ("shape",), families.weibull, ("scale", "mean")),
    _law("Pareto", ("shape",), families.pareto, ("scale", "mean")),
    _law("Uniform", ("low", "high"), families.uniform),
    _law("Empirical", ("list",), families.empirical),
    _law("Mixture", ("probs", "laws"), families.mixture),
    _test("is_number", lambda value: kind_of(value) in ("number", "any")),
    _test("is_phase_type", _is_phase_type),
    Builtin("Clock", _clock),
    Builtin("Trace", _trace),
)
