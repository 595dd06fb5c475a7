"""The best point over the axes that have steps, from one start. No point between two steps is ever tried.

A pattern search moves one axis, or two in opposite directions, with strides that halve down to one step. A constraint can
still block all those moves far from the optimum. So then one axis is moved against it, and another makes up for that.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import permutations

from mfqlang.study.design.problem import Position, Problem, Trial

Move = dict[int, float]
# By how many steps an exchange moves its first axis: with two axes, and with more, which have many more pairs.
_EXCHANGES_OF_TWO, _EXCHANGES_OF_MANY = (1, 2, 3, 4, 5, 6), (1, 2)
# Further exchanges grow by this factor, up to the length of the axis over the same factor.
_EXCHANGE_GROWTH = 4


def unit_moves(axes: Sequence[int]) -> list[Move]:
    """One step along one axis, or along two in opposite directions."""
    moves: list[Move] = [{k: sign} for k in axes for sign in (-1, 1)]
    return moves + [{up: 1, down: -1} for up, down in permutations(axes, 2)]


class Lattice:
    """`settle` gives the best trial with a position's steps, and `beats` compares two trials."""

    def __init__(
        self,
        problem: Problem,
        settle: Callable[[Position], Trial],
        beats: Callable[[Trial, Trial], bool] = Trial.beats,
    ) -> None:
        self._problem, self._settle, self._beats = problem, settle, beats
        self._longest = max(problem.axes[k].end for k in problem.stepped)

    def descend(self, start: Position) -> Trial:
        axes = self._problem.stepped
        best = self.pattern(self._settle(start), axes, self._longest / 8)
        while better := self._exchange(best):
            best = self.pattern(better, axes, 1)
        return best

    def _moved(self, trial: Trial, move: Move, times: float = 1) -> Trial:
        axes = self._problem.axes
        return self._settle(
            tuple(min(max(x + times * move.get(k, 0), 0), axes[k].end) for k, x in enumerate(trial.position))
        )

    def pattern(self, best: Trial, axes: Sequence[int], first_stride: float) -> Trial:
        moves = unit_moves(axes)
        stride, successes = 2 ** max(int(first_stride).bit_length() - 1, 0), 0
        while stride:
            move = next((move for move in moves if self._beats(self._moved(best, move, stride), best)), None)
            if move is None:
                stride, successes = stride // 2, 0
                continue
            best, successes = self._moved(best, move, stride), successes + 1 if move is moves[0] else 1
            # A move that worked is tried first, and with a longer stride if it keeps working.
            moves.insert(0, moves.pop(moves.index(move)))
            if successes > 2:
                stride, successes = 2 * stride, 0
        return best

    def _exchange(self, best: Trial) -> Trial | None:
        axes = self._problem.stepped
        near = [self._moved(best, {k: sign}) for k in axes for sign in (-1, 1)] if len(axes) > 1 else []
        if not (
            best.is_allowed and any(not trial.is_allowed for trial in near if not _is_dearer(trial, best))
        ):
            return None
        for steps in self._exchange_steps():
            for first, second in permutations(axes, 2):
                for sign in (-1, 1):
                    shifted = self._moved(best, {first: sign * steps})
                    if shifted is not best and self._beats(
                        found := self._made_up(shifted, second, best), best
                    ):
                        return found
        return None

    def _exchange_steps(self) -> Iterator[float]:
        near = _EXCHANGES_OF_TWO if len(self._problem.stepped) == 2 else _EXCHANGES_OF_MANY
        yield from near
        steps = near[-1]
        while (steps := steps * _EXCHANGE_GROWTH) < self._longest / _EXCHANGE_GROWTH:
            yield steps

    def _made_up(self, shifted: Trial, axis: int, best: Trial) -> Trial:
        """The best point along the axis. With a plain cost, only the dearest one that would still win needs a solve."""
        problem = self._problem
        if not problem.has_plain_objective or problem.continuous or problem.plain_count:
            return self.pattern(shifted, [axis], 1)

        def at(x: float) -> Trial:
            return problem.at(shifted.moved(axis, x))

        cheap, dear = sorted([0.0, problem.axes[axis].end], key=lambda x: at(x).value)
        if not _is_dearer(at(dear), best):
            return self.pattern(shifted, [axis], 1)
        while abs(dear - cheap) > 1:
            middle = (cheap + dear) // 2
            cheap, dear = (cheap, middle) if _is_dearer(at(middle), best) else (middle, dear)
        return at(cheap)


def _is_dearer(trial: Trial, best: Trial) -> bool:
    """Whether it would lose even if it were allowed."""
    return not trial.plain_shortfall and not trial.is_unstable and not trial.is_lower(best)
