"""Writes reference/what-works.md, by asking the list of methods about a sample of each kind of model and measure."""

import warnings
from pathlib import Path

import mfqlang
from mfqlang.query.methods import all_methods

PAGE = Path(__file__).parent / "reference" / "what-works.md"
SOURCE = "source s = OnOff(1, 2, 2)"
MODELS = {
    "first order": f"queue Q {{ {SOURCE}; capacity 4; inflow s.rate; outflow 1 }}",
    "Brownian": f"queue Q {{ {SOURCE}; capacity 4; inflow s.rate; outflow 1; variance s.on }}",
    "jumps": f"queue Q {{ {SOURCE}; capacity 4; outflow 1; at rate s.rate {{ jump Exp(2) }} }}",
    "discrete": f"discrete queue Q {{ {SOURCE}; capacity 4; at rate s.rate {{ jump 1 }}; at rate 1 {{ jump down 1 }} }}",
    "service": f"discrete queue Q {{ {SOURCE}; capacity 4; servers 2; service Erlang(2, 1); at rate s.rate {{ jump 1 }} }}",
    "colors": f"queue Q {{ {SOURCE}; colors 2; outflow 1; at rate s.rate {{ jump Exp(2) color 2 }} }}",
}
MEASURES = [
    "prob(level > 1)",
    "density(level, 1)",
    "throughput",
    "effective_bandwidth(s, 1)",
    "frequency(empty)",
    "frequency(reach 2)",
    "mean(level) at time 0",
    "mean(level) at time 3",
    "mean(level) at time Erlang(2, 1)",
    "mean(level) at time CME(21, 3)",
    "mean(delay)",
    "mean(wait)",
    "mean(sojourn)",
    "mean(time_to(3))",
    "mean(time_to(level > 2 and s.on == 0))",
    "prob(time_to(level >= 3) < time_to(level > 1 and s.on == 0))",
    "mean(level) at time time_to(level >= 3)",
    "mean(integral(level, 3))",
    "mean(integral(level, time_to(level >= 3), discount = 0.1))",
    "mean(busy.duration)",
    "mean(busy.peak)",
    "mean(busy.peaks)",
    "mean(busy.lost)",
    "mean(idle.duration)",
]
INTRODUCTION = """# What works where

`mfqc run` gives each measure to the first method in the list below that takes it. `mfqc explain` names that method,
and `mfqc check` makes the same refusals without solving. This page is written from the list by
`python docs/what_works.py`, and a test keeps it current.
"""


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def verdict(model, measure, refusals):
    """The method's name, or the number of the refusal."""
    program = mfqlang.loads(f"import std.sources\n{model}\nquery asked = {measure}")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mfqlang.ModelWarning)
            (query,) = program._explain(program._job(None), describes_queues=False).queries
    except mfqlang.ModelError as problem:
        found = problem.diagnostic
        text = found.message.partition(" (where ")[0] + "."
        text = text[0].upper() + text[1:] + (f" The hint is: {found.hint}." if found.hint else "")
        return f"no ({refusals.setdefault(text, len(refusals) + 1)})"
    return query.method


def page():
    methods = [[method.name, method.scope, method.accuracy] for method in all_methods()]
    refusals = {}
    rows = [
        [f"`{measure}`", *(verdict(model, measure, refusals) for model in MODELS.values())]
        for measure in MEASURES
    ]
    return "\n".join(
        [
            INTRODUCTION,
            "## The methods\n",
            table(["Method", "What it answers", "Accuracy"], methods),
            "## By kind of model\n",
            "Each cell names the method for one small model of that kind. A number points to a refusal below.\n",
            table(["Measure", *MODELS], rows),
            "## The refusals\n",
            "".join(f"{number}. {text}\n" for text, number in refusals.items()),
        ]
    )


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
