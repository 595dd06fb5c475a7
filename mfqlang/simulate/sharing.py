"""Each measure of a network comes cut down to what it depends on. Paths of a larger part serve the smaller ones too."""

from __future__ import annotations

from collections import defaultdict

from mfqlang.diagnostics import ModelError
from mfqlang.ir import networks
from mfqlang.ir.measure import Measure
from mfqlang.ir.model import Model
from mfqlang.simulate.refusals import refuse_by_form


class Hosts:
    """The parts of networks that will be simulated anyway, by a key for the network and the kind of experiment."""

    def __init__(self) -> None:
        self._parts: dict[tuple[str, str], dict[frozenset[str], None]] = defaultdict(dict)

    def add(self, key: tuple[str, str], whole: Model, measure: Measure) -> None:
        part, asked = networks.projected(whole, measure)
        if part.buffers and _is_allowed(part, asked):
            self._parts[key][networks.needed_things(whole, measure)] = None

    def shared(self, key: tuple[str, str], whole: Model, measure: Measure) -> tuple[Model, Measure]:
        """The question, as one about the largest of these parts that can answer it."""
        needed = networks.needed_things(whole, measure)
        if larger := [part for part in self._parts.get(key, ()) if part > needed]:
            moved = networks.projected(whole, measure, max(larger, key=len))
            if _is_allowed(*moved):
                return moved
        return networks.projected(whole, measure)


def _is_allowed(model: Model, measure: Measure) -> bool:
    try:
        refuse_by_form(model, measure)
    except ModelError:
        return False
    return True
