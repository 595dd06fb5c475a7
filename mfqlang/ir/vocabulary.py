"""The language's own words, in one table each. Queries, hints and highlighting all read them here.

This module imports nothing heavy, because Pygments loads it.
"""

from __future__ import annotations

from typing import NamedTuple


class Word(NamedTuple):
    """What a word means, and the names of its arguments if it takes any."""

    meaning: str
    arguments: tuple[str, ...] = ()


class QuantityWord(NamedTuple):
    """Quantities of one `family` have a joint law. A time that `can_race` may be compared with a distribution."""

    meaning: str
    family: str
    arguments: tuple[str, ...] = ()
    can_race: bool = False


# What a query can take of a model. Each gives one number.
STATISTICS = {
    "prob": Word("the probability that a condition holds", ("cond",)),
    "mean": Word("the mean of a quantity", ("X",)),
    "variance": Word("the variance of a quantity", ("X",)),
    "quantile": Word("the least x with P(X <= x) >= p", ("X", "p")),
    "density": Word("the density of a quantity at x", ("X", "x")),
    "frequency": Word("how often an event happens, per unit of time", ("event",)),
    "loss_ratio": Word("the share of the offered fluid that is lost at the capacity"),
    "throughput": Word("the fluid that is admitted, per unit of time"),
}

# Measures of the far tail. They need neither the joint states of the sources nor any sampling.
TAILS = {
    "decay_rate": Word("the limit of -log(P(level > x)) / x in an infinite buffer"),
    "effective_bandwidth": Word(
        "the drain at which a source alone gives the level the decay rate θ", ("src", "θ")
    ),
}

# What a queue and its queries can read of the queue's state.
STATE = {
    "level": Word("the amount in the buffer"),
    "top": Word("the color of the highest fluid, or 0 if there is none"),
    "inflow": Word("the rate at which fluid is offered"),
    "outflow": Word("the rate at which fluid can leave"),
    "drift": Word("inflow minus outflow"),
}

# What a network can read of its buffer `a`, as in `a.output`, besides the state.
BUFFER_WORDS = {
    "supply": Word("the most that a buffer can give now: `inf`, or its inflow while it is empty"),
    "room": Word("the most that a buffer can take now: `inf`, or its outflow while it is full"),
    "output": Word("the rate at which fluid really leaves a buffer"),
}

# The other random quantities, which only a query can read.
QUANTITIES = {
    "amount": QuantityWord("the fluid of one color", "state", ("c",)),
    "delay": QuantityWord("the first-in-first-out wait of a unit of admitted flow", "delay", can_race=True),
    "time_to": QuantityWord(
        "the time until the level first reaches x, or a condition first holds",
        "time_to",
        ("x",),
        can_race=True,
    ),
    "wait": QuantityWord("the time until a customer's service starts", "customer", can_race=True),
    "sojourn": QuantityWord("the time until a customer leaves", "customer", can_race=True),
    "served": QuantityWord("whether a customer is served, and does not give up", "customer"),
    "busy.duration": QuantityWord("the length of a busy period", "busy", can_race=True),
    "busy.peak": QuantityWord("the highest level of a busy period", "busy"),
    "busy.peaks": QuantityWord("the number of peaks in a busy period", "busy"),
    "busy.valley": QuantityWord("the lowest valley of a busy period", "busy"),
    "busy.overflows": QuantityWord("the number of spells at the capacity in a busy period", "busy"),
    "busy.lost": QuantityWord("the fluid lost in a busy period, or in its k-th spell", "busy", ("k",)),
    "busy.full_time": QuantityWord(
        "the time at the capacity in a busy period, or in its k-th spell", "busy", ("k",)
    ),
    "idle.duration": QuantityWord("the length of an idle period", "idle"),
}

# The leaf of a `time_to(cond)`. No user writes this name.
PASSAGE = QuantityWord("the time until a condition first holds", "passage", ("k",), can_race=True)

# What a query can make of the state along a path.
PATH_WORDS = {
    "before": Word("X just before the event that ends the passage of `at time time_to(...)`", ("X",)),
    "integral": Word("the total of X from time 0 to T, perhaps discounted", ("X", "T", "discount")),
}

# What a query can make of the model at other values of its parameters.
STUDY_WORDS = {
    "derivative": Word("the slope of an expression in the `param` p, at its present value", ("expr", "p")),
}

FUNCTIONS = {
    "abs": Word("the absolute value", ("x",)),
    "floor": Word("the whole number at or below x", ("x",)),
    "ceil": Word("the whole number at or above x", ("x",)),
    "round": Word("the nearest whole number", ("x",)),
    "sqrt": Word("the square root", ("x",)),
    "exp": Word("the exponential function", ("x",)),
    "log": Word("the natural logarithm", ("x",)),
    "sin": Word("the sine of an angle in radians", ("x",)),
    "cos": Word("the cosine of an angle in radians", ("x",)),
    "min": Word("the least of some numbers, or of a list", ("x", "y")),
    "max": Word("the greatest of some numbers, or of a list", ("x", "y")),
    "mod": Word("x - divisor * floor(x / divisor)", ("x", "divisor")),
    "sum": Word("the sum of a list", ("list",)),
    "len": Word("the length of a list", ("list",)),
    "is_number": Word("whether x is a number, and so not a law", ("x",)),
    "is_phase_type": Word("whether x is a law with `.alpha` and `.A`", ("x",)),
    "Clock": Word("a source whose `time` runs from 0 to the period, and wraps with a `tick`", ("period",)),
    "Trace": Word("a source whose `rate` holds each value for a step, and repeats", ("values", "step")),
    "load": Word("a list or a matrix from a file; `column =` picks one column", ("path",)),
    "binned": Word("the rate of events with these sizes, in each step of time", ("times", "sizes", "step")),
}

LAWS = {
    "Exp": Word("the exponential law; it also takes `mean =`", ("rate",)),
    "Erlang": Word("k exponential stages in series; it also takes `mean =`", ("k", "rate")),
    "HyperExp": Word("a mixture of exponential laws", ("probs", "rates")),
    "Coxian": Word("stages in series, with a chance to continue after each", ("rates", "continue")),
    "PH": Word("a phase-type law", ("alpha", "A")),
    "Fit": Word(
        "a small phase-type law with this mean and squared coefficient of variation", ("mean", "scv")
    ),
    "CME": Word("a concentrated matrix-exponential horizon", ("N", "mean")),
    "LogNormal": Word("the lognormal law; it also takes `mu =` and `sigma =`", ("mean", "scv")),
    "Gamma": Word("the gamma law; it also takes `mean =`", ("shape", "rate")),
    "Weibull": Word("the Weibull law; it also takes `mean =`", ("shape", "scale")),
    "Pareto": Word("the tail (scale / (scale + x))^shape; it also takes `mean =`", ("shape", "scale")),
    "Uniform": Word("the uniform law between two numbers", ("low", "high")),
    "Empirical": Word("each entry of the list, with equal chances", ("list",)),
    "Mixture": Word("one of the laws, picked with these probabilities", ("probs", "laws")),
}

CONSTANTS = {"pi": Word("half a turn, in radians")}

KEYWORDS = """param let import as require advise source state initially after emit queue discrete var capacity inflow outflow
variance regime when slices boundary lower upper absorbing reflecting calculus ito stratonovich colors color start
sources stationary given on at rate reach empty full jump down query time seen by of smallest largest where step
service servers patience network buffer unordered minimize maximize over"""


def members_of(period: str) -> list[str]:
    """What can follow `busy.` or `idle.`."""
    return [name.removeprefix(f"{period}.") for name in QUANTITIES if name.startswith(f"{period}.")]


def query_names() -> set[str]:
    """The names that exist only in a query."""
    return {
        *STATISTICS,
        "decay_rate",
        *PATH_WORDS,
        *STUDY_WORDS,
        *(name.partition(".")[0] for name in QUANTITIES),
    }


def builtin_names() -> set[str]:
    return {*query_names(), *TAILS, *STATE, *FUNCTIONS, *LAWS, *CONSTANTS}
