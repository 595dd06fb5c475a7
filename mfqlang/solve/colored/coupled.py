"""The first-return matrices of unordered colors, where any color may go on top of any other.

Each Ψ_c solves the Riccati equation of `folding.py`, but the fold T̃ = T + Σ T^(c,l) Ψ_l runs over all other
colors l, so the equations are one system. A change δ of the Ψs changes the left side of color c's equation by

    K_cc δ_c + δ_c U_c + Σ_l K_cl δ_l V_c.

Here K_cc = G₊₊ + Ψ G₋₊ and U_c = G₋₋ + G₋₊ Ψ. K_cl is the rate at which a rise in c comes to open the color l, and
V_c says in which phase each phase of c next falls through its own level.

1. Newton's method runs among stochastic matrices, where it stays well conditioned as the load nears 1. The queue is
   stable just when such a solution has inv(-K) 1 > 0.
2. If it fails from even rows, it starts from 0 instead. From there it is sure to rise to the least solution, whose rows
   lack the chance that a layer never runs out.
3. Sweeps of `first_return`, which does not subtract, give the tiny entries their relative accuracy.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mfqlang.solve.blocks import Array, SolveError, diagonal
from mfqlang.solve.colored.folding import Folded, Shape, UnstableColor, places_among
from mfqlang.solve.kernel.censored import Censored, first_order
from mfqlang.solve.kernel.riccati import first_return
from mfqlang.solve.markov.gth import leaky_inverse
from mfqlang.solve.markov.strip import transitive

# The rise from 0 hands over to stochastic matrices once no row of Ψ lacks more than this.
_NEARLY_STOCHASTIC = 1e-5
# Newton's method has settled when no entry moves by more than the first. It stops at the second, or earlier if
# rounding keeps its steps from shrinking.
_SETTLED, _ROUNDING = 1e-9, 1e-15
# From 0, a step may only halve the error. Among stochastic matrices it soon squares it.
_MOST_RISES, _MOST_STEPS, _MOST_SWEEPS = 100, 30, 500
# GMRES finds each step to this share, with this many vectors, and restarts this often.
_STEP_TOLERANCE, KRYLOV_VECTORS, _RESTARTS = 1e-8, 60, 5
# Newton's method can't tell smaller entries from its own rounding, so the sweeps build them anew.
_NOISE = 1e-20
# The sweeps end when no entry moves by more than this share of itself. Those near underflow are not asked.
_CONVERGED, _UNDERFLOW = 1e-12, 1e-290
# A queue that is closer than this to instability can't be told from one at the load 1.
_CRITICAL_GAP = 1e-13


class UnstableStack(SolveError):
    """A layer of `color` may never run out. `chance` is the most that this has, or None if it is 0 or unknown."""

    def __init__(self, color: int, chance: float | None = None) -> None:
        super().__init__("the queue is unstable")
        self.color, self.chance = color, chance


class Returns(NamedTuple):
    """Each color, solved, and K over the rising phases of all colors, in the colors' order.

    `gap` is about 1 - load: K's slowest rate of decay, as a share of the rates of leaving the rising phases.
    """

    folded: dict[int, Folded]
    growth: Array
    gap: float


def coupled_returns(shapes: Mapping[int, Shape]) -> Returns:
    """Ψ of every color but 0, in the long run. A lift's `by` may be negative.

    An unstable queue raises UnstableStack. One whose level can stop for ever raises UnstableColor.
    """
    numbers = sorted(set(shapes) - {0})
    if not numbers:
        return Returns({}, np.zeros((0, 0)), 1.0)
    ends = np.cumsum([0, *((shapes[number].drift > 0).sum() for number in numbers)]).tolist()
    rows = {number: slice(ends[place], ends[place + 1]) for place, number in enumerate(numbers)}
    falling = np.unique(np.concatenate([shapes[n].phases[shapes[n].drift < 0] for n in numbers]))
    colors = [_Color(number, shapes[number], rows, ends[-1], falling) for number in numbers]
    support = _support(colors)
    if not support.size:
        return Returns({color.number: color.solved(1.0 * support) for color in colors}, np.zeros((0, 0)), 1.0)
    try:
        psi = _stochastic_solution(colors, 1.0 * support, support)
    except SolveError:
        psi = _stochastic_solution(colors, _least_solution(colors, support), support)
    # The sweeps need a stable queue.
    _growth(colors, {color.number: color.at(psi, np.zeros(len(psi)))[0] for color in colors})
    folded = _swept(colors, psi)
    return Returns(folded, *_growth(colors, folded))


class _Color:
    """The Ψs are one matrix, with a row for each rising phase of each color, and a column for each phase that can fall.

    This color has its `rows` and `columns`. `opening` has the rates from its phases into the rows of other colors, and
    `landing` has each column's place among its phases, or -1.
    """

    def __init__(
        self, number: int, shape: Shape, rows: Mapping[int, slice], size: int, falling: Array
    ) -> None:
        self.number, self.shape = number, shape
        self.rises, self.falls = self.shape.drift > 0, self.shape.drift < 0
        self.up = int(self.rises.sum())
        self.rows, self.columns = rows[self.number], falling.searchsorted(shape.phases[self.falls])
        self.landing = places_among(shape.phases, falling)
        self.opening = np.zeros((len(shape.phases), size))
        for lift in shape.lifts:
            self.opening[:, rows[self.number + lift.by]] = lift.rates

    def moves(self, psi: Array) -> Array:
        moves, kept = self.shape.moves.copy(), self.landing >= 0
        moves[:, self.landing[kept]] += self.opening @ psi[:, kept]
        diagonal(moves)[:] = 0
        return moves

    def _censored(self, moves: Array, leak: Array) -> Censored:
        return first_order(moves, leak, self.shape.drift, np.zeros(len(moves)))

    def at(self, psi: Array, lacking: Array) -> tuple[Folded, Array]:
        """The color at a trial Ψ whose rows lack this much, and V, by the columns of Ψ."""
        moves, leak, own = self.moves(psi), self.opening @ lacking, psi[self.rows][:, self.columns]
        falling = np.zeros((len(moves), len(self.columns)))
        falling[self.rises], falling[self.falls] = own, np.eye(len(self.columns))
        if (rests := self.shape.drift == 0).any():
            waking = moves[rests][:, ~rests]
            stay = leaky_inverse(moves[rests][:, rests], leak[rests] + waking.sum(axis=1))
            falling[rests] = stay @ waking @ falling[~rests]
        landed = falling[self.landing] * (self.landing >= 0)[:, None]
        return Folded(self._censored(moves, leak), own, lacking[self.rows]), landed

    def solved(self, psi: Array) -> Folded:
        """The color's own equation, with the other colors' Ψs as they are."""
        censored = self._censored(self.moves(psi), np.zeros(len(self.rises)))
        if not self.up:
            return Folded(censored, np.zeros((0, len(self.columns))), np.zeros(0))
        return Folded(censored, *first_return(censored))


def _support(colors: list[_Color]) -> Array:
    """Where Ψ is not 0. Every phase must lead to a falling one, or its layer would never run out."""
    support = np.zeros((colors[0].opening.shape[1], len(colors[0].landing)))
    leads, count = {}, -1.0
    while support.sum() > count:
        count = support.sum()
        for color in reversed(colors):
            leads[color] = transitive(color.moves(support) > 0)
            support[color.rows, color.columns] = leads[color][color.rises][:, color.falls]
    for color in colors:
        if not leads[color][:, color.rises | color.falls | color.opening.any(axis=1)].any(axis=1).all():
            raise UnstableColor(color.number, color.shape.phases, None)
    for color in colors:
        if not leads[color][:, color.falls].any(axis=1).all():
            raise UnstableStack(color.number)
    return support > 0


class _Sylvester:
    """Solves K X + X U = C for many C, by the Schur forms of K and U."""

    def __init__(self, left: Array, right: Array) -> None:
        from scipy.linalg import get_lapack_funcs, schur

        (self._left, self._p), (self._right, self._q) = schur(left), schur(right)
        self._triangular: Any = get_lapack_funcs("trsyl", (self._left,))

    def __call__(self, side: Array) -> Array:
        found, scale, _ = self._triangular(self._left, self._right, self._p.T @ side @ self._q)
        return np.asarray(self._p @ found @ self._q.T / scale)


def _newton_step(colors: list[_Color], psi: Array, is_stochastic: bool) -> Array:
    """By GMRES, with each color's own part K_cc δ + δ U_c as the preconditioner.

    Among stochastic matrices the step's rows sum to 0, so the equations may lose any multiple of those sums. That
    takes away the eigenvalue that reaches 0 at the load 1.
    """
    from scipy.sparse.linalg import LinearOperator, gmres

    lacking = np.zeros(len(psi)) if is_stochastic else np.maximum(1 - psi.sum(axis=1), 0)
    across, plain, parts = np.zeros((len(psi), len(psi))), np.zeros_like(psi), []
    for color in colors:
        if not color.up:
            continue
        folded, landed = color.at(psi, lacking)
        up, generator, own = color.up, folded.censored.generator, folded.psi
        if not np.isfinite(generator).all():
            raise SolveError("the rates are too far apart for doubles")
        shift, even = is_stochastic * np.abs(generator.diagonal()).max(), 1 / own.shape[1]
        solve = _Sylvester(folded.growth, generator[up:, up:] + generator[up:, :up] @ own - shift * even)
        residual = generator[:up, up:] + folded.growth @ own + own @ generator[up:, up:]
        plain[color.rows, color.columns] = -solve(residual)
        across[color.rows] = folded.spread @ color.opening
        parts.append((color, solve, landed, shift * (even - own)))

    def product(vector: Array) -> Array:
        change = vector.reshape(psi.shape)
        found, opened, sums = change.copy(), across @ change, change.sum(axis=1, keepdims=True)
        for color, solve, landed, shifted in parts:
            found[color.rows, color.columns] += solve(
                opened[color.rows] @ landed + sums[color.rows] * shifted
            )
        return found.ravel()

    operator = LinearOperator((psi.size, psi.size), product, dtype=float)
    step, _ = gmres(operator, plain.ravel(), rtol=_STEP_TOLERANCE, restart=KRYLOV_VECTORS, maxiter=_RESTARTS)
    # A step that GMRES has barely begun would pass for convergence.
    if not np.abs(product(step) - plain.ravel()).max() <= np.abs(plain).max() / 2 + _ROUNDING:
        raise SolveError("the equations of its colors are too ill-conditioned")
    return np.asarray(step.reshape(psi.shape))


def _least_solution(colors: list[_Color], support: Array) -> Array:
    psi = np.zeros(support.shape)
    for _ in range(_MOST_RISES):
        step = _newton_step(colors, psi, False)
        psi = np.maximum(psi + step, 0) * support
        lacking = 1 - psi.sum(axis=1)
        if lacking.max() < _NEARLY_STOCHASTIC:
            return psi
        if np.abs(step).max() < _SETTLED:
            raise UnstableStack(_owner(colors, int(lacking.argmax())), float(lacking.max()))
    raise SolveError("Newton's method did not converge for its colors")


def _stochastic_solution(colors: list[_Color], psi: Array, support: Array) -> Array:
    psi, last = psi / psi.sum(axis=1, keepdims=True), np.inf
    for _ in range(_MOST_STEPS):
        step = _newton_step(colors, psi, True)
        psi = np.maximum(psi + step, 0) * support
        psi /= psi.sum(axis=1, keepdims=True)
        size = np.abs(step).max()
        if last < _SETTLED and (size < _ROUNDING or last / 2 < size < _SETTLED):
            return np.asarray(psi)
        last = size
    raise SolveError("Newton's method did not converge for its colors")


def _owner(colors: list[_Color], row: int) -> int:
    return next(color.number for color in colors if row < color.rows.stop)


def _growth(colors: list[_Color], folded: Mapping[int, Folded]) -> tuple[Array, float]:
    """K and the gap to instability. It refuses a queue that has none."""
    growth = np.vstack([folded[color.number].spread @ color.opening for color in colors])
    leaving = np.zeros(len(growth))
    for color in colors:
        growth[color.rows, color.rows] = folded[color.number].growth
        leaving[color.rows] = -folded[color.number].censored.generator.diagonal()[: color.up]
    try:
        visits = np.linalg.inv(-growth) * leaving
    except np.linalg.LinAlgError:
        raise UnstableStack(_owner(colors, 0)) from None
    # The mean number of changes of phase among an excursion's rises. A step of inverse iteration then bounds the gap.
    changes = visits.sum(axis=1)
    gap = float((changes / (visits @ changes)).min())
    if not (changes.min() > 0 and gap > _CRITICAL_GAP):
        raise UnstableStack(_owner(colors, int(np.abs(changes).argmax())))
    return growth, gap


def _swept(colors: list[_Color], psi: Array) -> dict[int, Folded]:
    psi = np.where(psi > _NOISE, psi, 0)
    for _ in range(_MOST_SWEEPS):
        before, folded = psi.copy(), {}
        for color in reversed(colors):
            folded[color.number] = color.solved(psi)
            psi[color.rows, color.columns] = folded[color.number].psi
        if np.allclose(psi, before, rtol=_CONVERGED, atol=_UNDERFLOW):
            return folded
    raise SolveError("the rare returns of its colors did not converge")
