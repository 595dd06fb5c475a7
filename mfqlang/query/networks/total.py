"""The ordinary queue of a class and of all those above it: its environment, and the law of its level."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from mfqlang.compile import exits
from mfqlang.ir.grid import Grid
from mfqlang.ir.model import Model
from mfqlang.ir.scalars import Array
from mfqlang.ir.terms import Term
from mfqlang.query.costs.estimate import counted
from mfqlang.query.method import Question
from mfqlang.query.networks.structure import SAME_FLOW
from mfqlang.query.sparse.analysis import ProductAnalysis
from mfqlang.query.sparse.method import Resolvents
from mfqlang.query.sparse.solution import EFFORTS, Solution, Truncation
from mfqlang.solve.blocks import SolveError
from mfqlang.solve.cost import Cost, dense_work
from mfqlang.solve.priority import Total, total_law
from mfqlang.solve.sparse.exponentials import as_exponentials
from mfqlang.solve.sparse.factor import log_stationary, outer


class TotalQueue(ABC):
    """`grid` has a column for each state that recurs, and `moves` is the sparse matrix of the rates between them."""

    model: Model
    grid: Grid
    moves: Any
    cost: Cost
    # The share of an answer that the states which are left out could change.
    relative_error = 0.0

    @property
    def size(self) -> int:
        return int(self.moves.shape[0])

    def by_state(self, term: Term) -> Array:
        return np.asarray(np.broadcast_to(self.grid(term), (1, self.size))[0])

    def drift(self, inflow: Term) -> Array:
        """That of a level with this inflow and the whole drain, with exact zeros."""
        drain = self.by_state(self.model.outflow)
        drift = self.by_state(inflow) - drain
        return np.where(np.abs(drift) <= SAME_FLOW * drain, 0.0, drift)

    @property
    @abstractmethod
    def log_law(self) -> Array:
        """log π."""

    @abstractmethod
    def law(self, weights: Any) -> Total:
        """The long run, in the columns of this sparse matrix, which has a row for each state."""


def total_queue(question: Question) -> TotalQueue:
    """For a question about the mean level of that queue."""
    method = Resolvents()
    if method.concerns(question) and method.refusal(question) is None:
        return _ByResolvents(question.model)
    return _ByKernel(question)


def generator_from(moves: Any) -> Any:
    return sparse.csr_array(moves - sparse.diags_array(moves.sum(axis=1)))


def _between_states(rates: Any) -> Any:
    moves = sparse.csr_array(sparse.triu(rates, 1) + sparse.tril(rates, -1))
    moves.eliminate_zeros()
    return moves


class _ByKernel(TotalQueue):
    def __init__(self, question: Question) -> None:
        analysis, self.model = question.levels, question.model
        system = analysis.compiled.system
        states = np.flatnonzero(analysis.compiled.occupied(analysis.recurrent).any(axis=0))
        origin, target, weight = system.regimes[-1].rates
        rates = sparse.csr_array((weight, (origin, target)), shape=(system.size, system.size))
        self.grid = analysis.table.environment.grid.columns(states)
        self.moves = _between_states(rates[states][:, states])
        work = dense_work(self.size, 2, 10, 40)
        self.cost = Cost(work.peak, work.seconds, counted(self.size, "state"))

    @cached_property
    def log_law(self) -> Array:
        return log_stationary(generator_from(self.moves))

    @cached_property
    def _law(self) -> Total:
        return total_law(self.moves.toarray(), self.drift(self.model.inflow))

    def law(self, weights: Any) -> Total:
        return self._law.weighted(weights)


class _ByResolvents(TotalQueue):
    def __init__(self, model: Model) -> None:
        # The check of stability has already given this model's warnings.
        self.model, analysis = model, ProductAnalysis(model, lambda _: None)
        self._truncation = truncation = Truncation(analysis, EFFORTS[1])
        self.grid = analysis.product.states(truncation.kept).grid
        generators = [factor.generator for factor in truncation.factors]
        self.moves = _between_states(reduce(lambda slow, fast: sparse.kronsum(fast, slow), generators))
        self.cost, self.relative_error = truncation.cost, truncation.relative_error

    @cached_property
    def log_law(self) -> Array:
        return outer(np.add, [factor.log_law for factor in self._truncation.factors])

    @cached_property
    def _solution(self) -> Solution:
        return Solution(self._truncation)

    def law(self, weights: Any) -> Total:
        solution = self._solution
        if solution.law is None:
            if self._truncation.analysis.visited:
                raise SolveError("the buffers fill too rarely for doubles")
            return Total.of_nothing(solution.root**2).weighted(weights)
        # The mass at 0 is what the tails leave, in the states that can stay there.
        staying = sparse.diags_array(1.0 * (solution.exits[0] == exits.STAY)) @ weights
        initial, growth, both = as_exponentials(solution.law, sparse.hstack([weights, staying]))
        tails, stayed = np.split(both, 2, axis=-1)
        empty = solution.root**2 @ staying - np.tensordot(initial, stayed, 1)
        return Total(empty, initial, growth, np.tensordot(-growth, tails, 1))
