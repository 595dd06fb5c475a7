"""A modelling language and exact solver for Markov-modulated fluid queues.

Start at `program`, which says what calls each stage. In reading order:

- `program`: `load`, `loads` and `Program`; `arguments` checks the numbers that callers give them.
- `results`: the answers of a run, made of the records in `rows`.
- `diagnostics`: errors and warnings; `limits` holds the sizes past which a model is refused.
- `syntax`: text to tree.
- `elaborate`: tree to model, with `data` to read data files and `ir` for the model's types.
- `compile`: model to blocks of matrices.
- `solve`: blocks to laws.
- `query`: laws to answers; `cme` has the concentrated laws that stand in for a fixed time.
- `simulate`: model to estimates, independently of the three above.
- `study`: sweeps, searches and parallel runs, with `progress` to show how far they are.
- `fitting`: measured data to a library.
- `report`: tables, files and plots.
- `cli`: `mfqc`, with `catalog` to list libraries and `inputs` to find the files that a run reads.
- `notebook`: `%%mfq`, for IPython and Jupyter.
- `editor`: the language server.
- `highlight`: the Pygments lexer.
- `resources`: where the grammar and the standard libraries are.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mfqlang.diagnostics import ModelError, ModelWarning
from mfqlang.version import __version__

if TYPE_CHECKING:
    from mfqlang.fitting.fitted import Fit, fit
    from mfqlang.program import Program, load, loads
    from mfqlang.results import Results

__all__ = ["Fit", "ModelError", "ModelWarning", "Program", "Results", "__version__", "fit", "load", "loads"]
_HOMES = {
    "Fit": "fitting.fitted",
    "fit": "fitting.fitted",
    "Program": "program",
    "load": "program",
    "loads": "program",
    "Results": "results",
    "load_ipython_extension": "notebook",
}


def __getattr__(name: str) -> Any:
    # NumPy is not loaded for `mfqc --help`, and the solver can be imported without the language.
    if name not in _HOMES:
        raise AttributeError(f"module 'mfqlang' has no attribute '{name}'")
    return getattr(import_module(f"mfqlang.{_HOMES[name]}"), name)
