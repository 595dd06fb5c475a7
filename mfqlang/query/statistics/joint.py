"""Which joint laws of a period have a method.

One quantity of a measure is its variable. Each other one is only compared with numbers, so it is enough to know
in which of its cells a period ends. Either a tag follows it along the path, or it is accumulated at the capacity.
"""

from __future__ import annotations

from mfqlang.ir.measure import Measure, Quantity
from mfqlang.query.statistics.cells import Cells, cells_of, kind_of

# The earliest that will do is chosen as the variable.
_ORDER = ("duration", "lost", "full_time", "overflows", "peaks", "peak", "valley")
# A tag for one of these is set at the capacity, and needs no monitor.
MARKED = ("lost", "full_time")
AT_CAPACITY = ("lost", "full_time", "overflows")
_SIMULATE = "`mfqc simulate` can estimate it"


def is_whole_valued(quantity: Quantity, is_discrete: bool) -> bool:
    kind = kind_of(quantity)
    return kind in ("overflows", "peaks") or (is_discrete and kind in ("lost", "peak", "valley"))


def is_followed(cells: Cells, is_discrete: bool) -> bool:
    """Whether a tag on the path can tell its cell."""
    quantity = cells.quantity
    if quantity.argument or kind_of(quantity) == "duration":
        return False
    return (
        kind_of(quantity) in ("peak", "valley")
        or is_whole_valued(quantity, is_discrete)
        or len(cells.low) == 2
    )


def variable_and_others(measure: Measure, is_discrete: bool) -> tuple[Quantity, list[Cells]]:
    """The others are in the order of their columns: first those that are accumulated, by spell."""
    if len(measure.quantities) == 1:
        return measure.quantities[0], []
    cells = {q: cells_of(q, measure, is_whole_valued(q, is_discrete)) for q in measure.quantities}
    followed = {q: is_followed(cells[q], is_discrete) for q in cells}
    main, *others = sorted(
        cells, key=lambda q: (not measure.is_smooth_in(q), followed[q], _ORDER.index(kind_of(q)))
    )
    for other in others:
        is_beside = other.argument == main.argument and not is_whole_valued(other, is_discrete)
        is_apart = main.argument and other.argument not in (None, main.argument)
        is_accumulated = (
            kind_of(main) in AT_CAPACITY and kind_of(other) in AT_CAPACITY and (is_beside or is_apart)
        )
        if measure.is_smooth_in(other) or not (followed[other] or is_accumulated):
            raise measure.site.error(
                f"there is no exact method for this joint law of `{main}` and `{other}`", _SIMULATE
            )
    if not main.argument and sum(not followed[other] for other in others) > 1:
        raise measure.site.error(
            f"there is no exact method for this joint law of `{main}` and two others", _SIMULATE
        )
    others.sort(
        key=lambda q: (
            followed[q],
            q.argument or 0,
            kind_of(q) in MARKED and followed[q],
            _ORDER.index(kind_of(q)),
        )
    )
    return main, [cells[other] for other in others]
