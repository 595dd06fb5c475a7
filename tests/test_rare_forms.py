"""Random models with probabilities down to 1e-100, each against itself in other forms.

Two forms must agree to nine digits, or else within the errors that they report. MFQ_EXAMPLES=300 runs a
longer campaign, and MFQ_SEED moves it to other models.
"""

import os
import random
import warnings
from dataclasses import dataclass

import pytest
from helpers import program

import mfqlang

FIRST = int(os.environ.get("MFQ_SEED", 0))
SEEDS = range(FIRST, FIRST + int(os.environ.get("MFQ_EXAMPLES", 3)))
# What such a model may rightly be refused for.
NO_ANSWER = ("too small to compute", "too large, or of too high an order", "can't be told from zero")


@dataclass(frozen=True)
class Model:
    """`copies` sources push the level up against a drain, which changes by `relief` above `threshold`."""

    kind: str
    copies: int
    wake: float
    drain: float
    relief: float
    threshold: int
    capacity: int
    jumps: bool
    has_hysteresis: bool

    @classmethod
    def drawn(cls, seed):
        draw = random.Random(seed)
        copies, capacity = draw.randint(1, 5), draw.choice([4, 12, 40, 70])
        return cls(
            kind=("fluid", "discrete", "brownian")[seed % 3],
            copies=copies,
            wake=draw.choice([0.02, 0.1, 0.3]),
            drain=copies * draw.choice([0.45, 0.6, 0.7]),
            relief=draw.choice([0, 0.1, -0.1]),
            threshold=draw.randint(1, capacity - 1),
            capacity=capacity,
            jumps=draw.random() < 0.4,
            has_hysteresis=draw.random() < 0.3,
        )

    def written(self, time=1.0, fluid=1.0, is_mirrored=False, shift=0):
        """Queries use `x`, the level in the model's own terms, and `at(x)`, the level for an x.

        A shifted model keeps its level above `shift`, as the plain one does above 0.
        """
        up, down = ("jump down", "jump") if is_mirrored else ("jump", "jump down")
        lines = [
            f"let x = {self.capacity} - level / F" if is_mirrored else f"let x = level / F - {shift}",
            f"source s = {self.copies} * OnOff(T, T / {self.wake}); var h in 0..1",
            f"let drain = {self.drain} + (if x > {self.threshold} then {self.relief} else 0) + h / 16",
            f"capacity {self.capacity + shift} * F; start level at(1)",
        ]
        if self.kind == "discrete":
            lines += [f"at rate s.on / T {{ {up} 1 }}", f"at rate drain / T when x > 0 {{ {down} 1 }}"]
        else:
            rise, fall = ("outflow", "inflow") if is_mirrored else ("inflow", "outflow")
            lines += [f"{rise} s.on * F / T", f"{fall} (if x < 0 then -1 else drain) * F / T"]
        if self.kind == "brownian":
            lines.append("variance (if x < 0 then 0 else 0.2 + s.on / 4) * F^2 / T")
        if self.jumps:
            size = "2" if self.kind == "discrete" else "Erlang(2, mean = 0.4 * F)"
            lines.append(f"at rate 0.05 / T {{ {up} {size} }}")
        if self.has_hysteresis:
            lines.append("on reach at(3) { h = 1 }; on reach at(2) { h = 0 }")
        place = f"{self.capacity} - x" if is_mirrored else f"x + {shift}"
        head = f"let T = {time}; let F = {fluid}; let B = {self.capacity}; let at(x) = ({place}) * F\n"
        return head + "discrete " * (self.kind == "discrete") + "queue Q {\n" + "\n".join(lines) + "\n}\n"


# Each list holds spellings of one value.
SPELLINGS = [
    [
        "prob(x > B - 2)",
        "prob(not x <= B - 2)",
        "mean(if B - x < 2 then 1 else 0)",
        "prob((x - B + 2)^3 > 0)",
        "prob(max(x, B - 2) != B - 2)",
        "prob(x > B - 2 and s.on == 0) + prob(x > B - 2 and s.on > 0)",
        "1 - prob(x <= B - 2)",
    ],
    ["prob(x >= B - 1 and s.on == 0)", "prob(x >= B - 1 given s.on == 0) * prob(s.on == 0)"],
    ["variance(x)", "variance(B - x)", "variance(x + 1e6)", "mean((x - mean(x))^2)", "mean(x^2) - mean(x)^2"],
    [
        "mean(x given x > B - 2)",
        "B - mean(B - x given x > B - 2)",
        "B - 2 + mean(max(x - B + 2, 0)) / prob(x > B - 2)",
    ],
    ["mean((x - B + 1)^4 given x > B - 2)", "mean(((B - 1 - x)^2)^2 given x > B - 2)"],
    ["quantile(x, 0.999999999)", "quantile(2 * x + 1, 0.999999999) / 2 - 0.5"],
    [
        "prob(x > B - 2) at time Erlang(2, 0.1 / T)",
        "prob(x > B - 2) at time Coxian([0.1, 0.1] / T, [1])",
    ],
    ["prob(x > B - 2) at time 30 * T", "1 - prob(x <= B - 2) at time 30 * T"],
    ["prob(time_to(at(B)) < Exp(0.01 / T))", "mean(exp(-0.01 * time_to(at(B)) / T))"],
    ["prob(time_to(at(B)) <= 200 * T)", "prob(time_to(at(B)) / T - 200 <= 0)"],
    ["mean(time_to(at(B)) / T)", "mean(time_to(at(B)) / T + 3) - 3"],
    ["variance(time_to(at(3)) / T)", "mean((time_to(at(3)) / T)^2) - mean(time_to(at(3)) / T)^2"],
]
QUERIES = [first for first, *_ in SPELLINGS]


def answers(text, queries):
    """The rows of the queries that have an answer. A `for` lets the others go on when one is refused."""
    lines = [f"query q{number} = 0 * k + {query} for k in [1]" for number, query in enumerate(queries)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mfqlang.ModelWarning)
        try:
            rows = program(text + "\n".join(lines)).run().rows
        except mfqlang.ModelError as problem:
            for fault in (problem.diagnostic, *problem.others):
                assert any(words in fault.message for words in NO_ANSWER), f"{fault}\n{text}"
            rows = problem.results.rows
    return {queries[int(row.query[1:])]: row for row in rows}


def agree(first, second):
    allowed = (first.error or 0) + (second.error or 0) + 1e-9 * abs(first.value)
    return first.value == second.value or abs(first.value - second.value) <= allowed


@pytest.mark.parametrize("seed", SEEDS)
def test_spellings_agree(seed):
    text = Model.drawn(seed).written()
    found = answers(text, [query for group in SPELLINGS for query in group])
    pairs = [
        (first, other) for first, *others in SPELLINGS for other in others if {first, other} <= set(found)
    ]
    assert len(pairs) > 15
    assert [(b, found[a], found[b]) for a, b in pairs if not agree(found[a], found[b])] == [], text


@pytest.mark.parametrize("seed", SEEDS)
def test_units_mirrors_and_shifts_agree(seed):
    model, draw = Model.drawn(seed), random.Random(-seed)
    fluid = 1.0 if model.kind == "discrete" else 0.7 * 10.0 ** draw.randint(-9, 12)
    plain = answers(model.written(), QUERIES)
    assert len(plain) > 8
    for text in (
        model.written(time=3 * 10.0 ** draw.randint(-9, 9), fluid=fluid),
        model.written(is_mirrored=True),
        model.written(shift=10 ** draw.randint(1, 4)),
    ):
        other = answers(text, QUERIES)
        assert [
            (q, plain[q], other[q]) for q in plain if q in other and not agree(plain[q], other[q])
        ] == [], text


def test_the_models_reach_rare_probabilities():
    model = Model("fluid", 2, 0.02, 1.4, 0, 10, 70, jumps=False, has_hysteresis=False)
    plain, mirrored = (answers(model.written(is_mirrored=way), QUERIES[:1]) for way in (False, True))
    assert 0 < plain[QUERIES[0]].value < 1e-90
    assert agree(plain[QUERIES[0]], mirrored[QUERIES[0]])
