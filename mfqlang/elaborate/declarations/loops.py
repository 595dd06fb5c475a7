"""Long loops of transitions as array operations, so that a large matrix is read at NumPy's speed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from mfqlang import limits
from mfqlang.diagnostics import ModelError
from mfqlang.elaborate.eval.evaluator import Evaluator
from mfqlang.elaborate.eval.scope import Scope
from mfqlang.ir import terms
from mfqlang.ir.grid import Grid
from mfqlang.ir.model import Label
from mfqlang.ir.scalars import Array
from mfqlang.syntax import tree

# A shorter loop is not worth the cost of setting up arrays.
_FEWEST_TURNS = 16
# Against the limit on evaluation, this many turns done as arrays count as one step.
_TURNS_PER_STEP = 100
Found = tuple[frozenset[Label], Array, Array, Array]


def transitions_at_once(
    evaluator: Evaluator,
    loops: Sequence[tree.Loop],
    body: Sequence[tree.Statement],
    scope: Scope,
    states: Mapping[Label, int],
) -> list[Found] | None:
    """Events, origins, targets and rates. None for anything unusual or wrong, which the plain walk then meets."""
    if len(loops) > 2:
        return None
    try:
        names, leaves = dict[str, object](), {}
        for axis, loop in enumerate(loops):
            turns = evaluator.loop_values(loop, Scope(scope, names))
            if not isinstance(turns, np.ndarray) or turns.ndim > 1:
                return None
            key = f"turn {axis}"
            names[loop.name.id], leaves[key] = (
                terms.leaf(key, evaluator.site(loop)),
                np.expand_dims(turns, 1 - axis),
            )
        shape = np.broadcast_shapes(*(turns.shape for turns in leaves.values()))
        if not _FEWEST_TURNS <= np.prod(shape) <= limits.MATRIX_ENTRIES:
            return None
        reader = _Reader(evaluator, Scope(scope, names), Grid(leaves), states)
        reader.run(body, np.ones(shape, bool))
    except (LookupError, ModelError):
        return None
    evaluator.spend(int(np.prod(shape)) // _TURNS_PER_STEP, loops[0])
    return reader.found


class _Reader:
    """Walks a loop's body once, with the loop's names standing for all their values on a grid."""

    def __init__(self, evaluator: Evaluator, scope: Scope, grid: Grid, states: Mapping[Label, int]) -> None:
        self._evaluator, self._scope, self._grid, self._states = evaluator, scope, grid, states
        self.found: list[Found] = []

    def run(self, body: Sequence[tree.Statement], kept: Array) -> None:
        """Adds the body's transitions to `found`, for the turns in which `kept` is true."""
        if not kept.any():
            return
        for node in body:
            if isinstance(node, tree.If):
                holds = self._values(node.condition, "truth")
                _require(not (np.isnan(holds) & kept).any())
                self.run(node.then, kept & (holds == 1))
                self.run(node.otherwise, kept & (holds == 0))
            elif isinstance(node, tree.Transition) and not node.is_timed:
                columns = (
                    self._numbers(node.origin),
                    self._numbers(node.target),
                    self._values(node.rate, "number"),
                )
                origin, target, rate = (np.broadcast_to(column, kept.shape)[kept] for column in columns)
                _require(min(origin.min(), target.min()) >= 0 and rate.min() >= 0 and rate.max() < np.inf)
                self.found.append(
                    (
                        frozenset(self._evaluator.label(e, self._scope) for e in node.events),
                        origin,
                        target,
                        rate,
                    )
                )
            else:
                raise LookupError

    def _values(self, node: tree.Expr, kind: terms.Kind) -> Array:
        term = self._evaluator.term(node, self._scope, kind, "it")
        _require(term.reads <= set(self._grid.leaves))
        return self._grid(term)

    def _numbers(self, label: tree.Label) -> Array:
        """Each state's number; -1 where there is no such state."""
        indices = np.broadcast_arrays(
            np.zeros((1, 1)), *(self._values(index, "number") for index in label.indices)
        )
        rows = zip(*(index.ravel().tolist() for index in indices), strict=True)
        return np.reshape(
            [self._states.get(Label(label.name.id, row[1:]), -1) for row in rows], indices[0].shape
        )


def _require(holds: object) -> None:
    if not holds:
        raise LookupError
