"""Blocks in, distributions out. Nothing here knows the language.

The names in `__all__` are public. The modules are not. In reading order:

blocks     what a solver takes: thresholds, the regimes between them, and the numbering of zones
markov     finite Markov chains: inverses, stationary laws and reachability
kernel     one regime: layers, their doubling, and the integrals of the flux
regimes    a whole uncolored queue: regimes joined at thresholds, and the law of its level
fast       quicker ways for large queues of a plain form
sparse     the long run of a queue with very many states, by resolvents
colored    queues whose fluid is stacked in colors
layered    the same with a capacity, thresholds or unordered colors
transient  laws at a fixed time and first passages, by Laplace inversion
busy       busy periods and spells of congestion
tails      effective bandwidths, and the decay rate of the level
priority   the lower of two classes that share a drain
api        the public functions, on plain arrays and exports
cost       the time and memory that a solve will take
memory     the memory that is left
threads    BLAS threads and floating-point flags during a solve
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mfqlang.solve.blocks import SolveError

if TYPE_CHECKING:
    from mfqlang.solve.api.exports import LevelSolution, load_export, solve_export
    from mfqlang.solve.api.layered_exports import LayeredSolution
    from mfqlang.solve.api.matrices import Congestion, congestion
    from mfqlang.solve.api.raw import ColoredSolution, solve_colored

__all__ = [
    "ColoredSolution",
    "Congestion",
    "LayeredSolution",
    "LevelSolution",
    "SolveError",
    "congestion",
    "load_export",
    "solve_colored",
    "solve_export",
]
_HOMES = {
    "ColoredSolution": "raw",
    "Congestion": "matrices",
    "LayeredSolution": "layered_exports",
    "LevelSolution": "exports",
    "congestion": "matrices",
    "load_export": "exports",
    "solve_colored": "raw",
    "solve_export": "exports",
}


def __getattr__(name: str) -> Any:
    # Every run imports this package, and few need the solvers behind these names.
    if name not in _HOMES:
        raise AttributeError(f"module 'mfqlang.solve' has no attribute '{name}'")
    return getattr(import_module(f"mfqlang.solve.api.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
