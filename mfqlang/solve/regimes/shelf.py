"""The ladders of one solve: a few are kept, and the others are built again when a level in them is asked for."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import lru_cache
from typing import Generic, TypeVar

from mfqlang.solve.kernel.fluid_ladder import FluidLadder
from mfqlang.solve.kernel.ladder import Ladder

# The first ladders are kept, up to this many bytes. A model with only a few regimes keeps them at any size.
KEPT_BYTES, FEWEST_KEPT = 150e6, 4
# Of the others, those last used stay too, since a search or a quadrature asks for many levels close together.
RECENT = 2
# Ladders are built in lots of this share of `KEPT_BYTES`, so that small ones can be stacked.
_LOT_SHARE = 1 / 16
_Key = TypeVar("_Key", bound=Hashable)


class Shelf(Generic[_Key]):
    """`build` makes the ladder that a key names, with the same numbers each time."""

    def __init__(self, build: Callable[[_Key], Ladder]) -> None:
        self._build = build
        self._kept: dict[_Key, Ladder] = {}
        self._rebuilt = lru_cache(RECENT)(build)

    def __getitem__(self, key: _Key) -> Ladder:
        return self._kept.get(key) or self._rebuilt(key)

    def stock(self, keys: Iterable[_Key]) -> Iterator[tuple[_Key, Ladder]]:
        """Each ladder in turn. The caller climbs it as high as it needs, and then it is weighed."""
        room = KEPT_BYTES
        for lot in self._lots(keys):
            FluidLadder.build_together(ladder for _, ladder in lot if isinstance(ladder, FluidLadder))
            while lot:
                key, ladder = lot.pop(0)
                yield key, ladder
                room -= ladder.bytes
                if room >= 0 or len(self._kept) < FEWEST_KEPT:
                    self._kept[key] = ladder

    def _lots(self, keys: Iterable[_Key]) -> Iterator[list[tuple[_Key, Ladder]]]:
        lot, size = [], 0
        for key in keys:
            lot.append((key, self._build(key)))
            size += lot[-1][1].bytes
            if size > _LOT_SHARE * KEPT_BYTES:
                yield lot
                lot, size = [], 0
        yield lot
