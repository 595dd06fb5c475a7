"""Random programs that mix features. One recipe can be written in other units, mirrored, or with changes that are none."""

from dataclasses import dataclass

from hypothesis import strategies as st

RATES = st.sampled_from([0.5, 1.0, 1.5, 2.0])
SIZES = st.sampled_from(["Exp(mean = {})", "Erlang(2, mean = {})", "Fit({}, 3)"])


@dataclass(frozen=True)
class Recipe:
    """`drifts`, `variances` and `colors` have a row for each regime (or top color) and a column for each count of on."""

    kind: str
    copies: int
    wake: float
    sleep: float
    capacity: float
    thresholds: tuple
    is_closed: bool
    drifts: tuple
    variances: tuple | None
    colors: tuple
    has_feedback: bool
    is_ito: bool
    sticky: tuple
    jump_up: str | None
    jump_down: str | None
    has_hysteresis: bool
    restarts: bool
    start: float


@st.composite
def recipes(draw, kinds=("fluid", "fluid", "brownian", "discrete", "colored"), is_finite=False):
    kind, copies = draw(st.sampled_from(kinds)), draw(st.integers(1, 2))

    def table(values):
        return tuple(tuple(draw(st.sampled_from(values)) for _ in range(copies + 1)) for _ in range(3))

    capacity = float("inf") if kind == "colored" or (not is_finite and draw(st.integers(0, 3)) == 0) else 4.0
    drifts = [
        [-2.0, *row[1:]] if draw(st.integers(0, 4)) else list(row)
        for row in table([1.0, -1.0, 0.0, 2.0, 0.5])
    ]
    if capacity > 4:
        for row in drifts[1:] if kind == "colored" else drifts[2:]:
            row[:] = [
                -4.0,
                *(min(drift, 1.0) - 2 * (count < copies) for count, drift in enumerate(row[1:], 1)),
            ]
    return Recipe(
        kind=kind,
        copies=copies,
        wake=draw(RATES) / 2,
        sleep=draw(RATES) + (capacity > 4),
        capacity=capacity,
        thresholds=draw(st.sampled_from([(1.0, 3.0), (2.0, 2.0), (0.0, 2.0), (0.0, 0.0)])),
        is_closed=draw(st.booleans()),
        drifts=tuple(map(tuple, drifts)),
        variances=table([1.0, 0.0, 0.0, 0.5, 3.0]) if kind == "brownian" else None,
        colors=table([1, 2]),
        has_feedback=draw(st.booleans()),
        is_ito=draw(st.booleans()),
        sticky=(draw(st.booleans()), draw(st.booleans())),
        jump_up=draw(st.none() | SIZES),
        jump_down=draw(st.none() | SIZES),
        has_hysteresis=kind != "colored" and draw(st.booleans()),
        restarts=draw(st.integers(0, 3)) == 0,
        start=0.0 if kind == "colored" else draw(st.sampled_from([0.0, 1.0, 2.0, 4.0])),
    )


def written(recipe, time=1.0, fluid=1.0, mirrored=False, separate=False, idle_threshold=False):
    """Queries should use `x`, the level in the recipe's own terms, and `count`. `T` and `F` are the units."""
    r, is_discrete, is_colored = recipe, recipe.kind == "discrete", recipe.kind == "colored"
    up, down = ("jump down", "jump") if mirrored else ("jump", "jump down")
    below = "<=" if r.is_closed else "<"

    def place(level):
        return f"{4 - level if mirrored else level} * F"

    def size(law, mean):
        return str(1 + len(law) % 3) if is_discrete else law.format(f"{mean} * F")

    def lookup(rows):
        return f"{[list(row) for row in rows]}[k][count + 1]"

    talker = f"OnOff(T / {r.sleep}, T / {r.wake}" + (" * k" if r.has_feedback else "") + ")"
    zone = f"if x {below} {r.thresholds[0]} then 1 else if x {below} {r.thresholds[1]} then 2 else 3"
    lines = [
        "let x = 4 - level / F" if mirrored else "let x = level / F",
        f"let k = {'top + 1' if is_colored else zone}",
        f"source s = {' + '.join([talker] * r.copies) if separate else f'{r.copies} * {talker}'}",
        "let count = s.on",
        f"var h in 0..1 = 0; capacity {r.capacity} * F; start level {place(r.start)}",
        f"let net = {lookup(r.drifts)} - h / 2",
    ]
    if is_discrete:
        lines += [
            f"at rate (0.5 + max(net, 0)) / T {{ {up} 1 }}",
            f"at rate (0.5 + max(-net, 0)) / T {{ {down} 1 }}",
        ]
    else:
        color = f" color max(top, {lookup(r.colors)})" * is_colored
        lines.append(
            f"inflow (5 {'-' if mirrored else '+'} net) * F / T{color}; outflow 5 * F / T"
            + "; colors 2" * is_colored
        )
    if r.variances:
        lines.append(f"variance {lookup(r.variances)} * F^2 / T" + "; calculus ito" * r.is_ito)
        ends = zip(
            ("lower", "upper")[:: -1 if mirrored else 1], r.sticky, (True, r.capacity == 4), strict=True
        )
        lines += [
            f"boundary {side} absorbing when count == 0" for side, sticks, exists in ends if sticks and exists
        ]
    if r.jump_up:
        lines.append(
            f"at rate 0.3 / T {{ {up} {size(r.jump_up, 0.8)}{' color 2' * (is_colored and r.is_ito)} }}"
        )
    if r.jump_down:
        lines.append(f"at rate 0.4 / T when count > 0 {{ {down} {size(r.jump_down, 1)} }}")
    if r.has_hysteresis:
        lines.append(f"on reach {place(3)} {{ h = 1 }}; on reach {place(1)} {{ h = 0 }}")
    if r.restarts:
        lines.append(
            f"on reach {place(0)} when count == 0 and h == 0 {{ {up} {size('Exp(mean = {})', 0.5)} }}"
        )
    if idle_threshold and not is_colored:
        lines.append(f"on reach {place(2 if is_discrete else 2.7)} {{ }}")
    return (
        f"let T = {time}; let F = {fluid}\n{'discrete ' * is_discrete}queue Q {{\n  "
        + "\n  ".join(lines)
        + "\n}\n"
    )
