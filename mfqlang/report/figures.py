"""What all pictures share."""

from __future__ import annotations

import io

from matplotlib import rc_context
from matplotlib.figure import Figure

from mfqlang.diagnostics import printable

MOST_LEGEND_ENTRIES = 16
# More curves than matplotlib has colors get the shades of one map.
PLAIN_COLORS = 10


class ShownFigure(Figure):
    """A notebook shows a plain `Figure` only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        return picture(self, ".png")


def plain_text(text: str) -> str:
    """Without this, `$` would start mathematics, and a leading `_` would hide a legend's entry."""
    text = printable(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def picture(figure: Figure, suffix: str) -> bytes:
    data = io.BytesIO()
    with rc_context({"svg.fonttype": "none"}):
        figure.savefig(data, format=suffix[1:].lower(), dpi=110)
    return data.getvalue()
