"""A modelling language and exact solver for Markov-modulated fluid queues."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mfqlang.diagnostics import ModelError, ModelWarning
from mfqlang.version import __version__

if TYPE_CHECKING:
    from mfqlang.program import Program, load, loads
    from mfqlang.results import Results

__all__ = ["ModelError", "ModelWarning", "Program", "Results", "__version__", "load", "loads"]
_HOMES = {"Program": "program", "load": "program", "loads": "program", "Results": "results"}


def __getattr__(name: str) -> Any:
    # NumPy is not loaded for `mfqc --help`, and the solver can be imported without the language.
    if name not in _HOMES:
        raise AttributeError(f"module 'mfqlang' has no attribute '{name}'")
    return getattr(import_module(f"mfqlang.{_HOMES[name]}"), name)
