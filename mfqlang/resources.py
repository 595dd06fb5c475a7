"""Where the grammar and the libraries are."""

import os
from collections.abc import Sequence
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent
# A wheel carries both folders inside the package; a checkout has them beside it.
_ROOT = _PACKAGE / "_data" if (_PACKAGE / "_data").is_dir() else _PACKAGE.parent

GRAMMAR = _ROOT / "grammar" / "mfq.lark"
STDLIB = _ROOT / "stdlib"


def search_folders(given: Sequence[str | os.PathLike[str]]) -> list[Path]:
    """Where users' libraries are looked for: the given folders, then those of MFQ_PATH."""
    return [
        Path(folder) for folder in (*given, *filter(None, os.environ.get("MFQ_PATH", "").split(os.pathsep)))
    ]
