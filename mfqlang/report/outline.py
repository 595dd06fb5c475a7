"""What feeds and what controls each buffer of a model, as a diagram needs it. A queue counts as one buffer."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from mfqlang.ir import terms
from mfqlang.ir.model import Buffer, LevelEvent, Model, SourceEvent
from mfqlang.ir.scalars import show
from mfqlang.ir.terms import Term


class Tank(NamedTuple):
    """A buffer with its `notes`. The others are names, of buffers, sources and variables.

    Fluid comes from the `feeders`. The `controllers` set its outflow, or bear on its inflow without giving any.
    """

    name: str
    capacity: float
    notes: list[str]
    feeders: list[str]
    controllers: list[str]


class Outline(NamedTuple):
    """`drivers` has a caption for each source and variable, by name."""

    title: str
    tanks: list[Tank]
    drivers: dict[str, str]


def outline(model: Model) -> Outline:
    chains: dict[str, list[str]] = {}
    for part in model.parts:
        copies = "" if part.copies == 1 else f"{part.copies} × "
        chains.setdefault(part.source, []).append(copies + part.chain.name)
    drivers = {name: " + ".join(each) for name, each in chains.items()}
    drivers |= {variable.name: f"var {variable.low}..{variable.high}" for variable in model.variables}
    whole = Buffer(0, model.name, model.capacity, model.inflow, model.outflow, 0.0, model.site)
    tanks = [_tank(model, buffer) for buffer in model.buffers or [whole]]
    # A machine between two buffers is the outlet of the first, and no source of fluid for the second.
    outlets = {tank.name: tank.controllers for tank in tanks}
    for tank in tanks:
        passed = {name for feeder in tank.feeders for name in outlets.get(feeder, ()) if name in drivers}
        tank.feeders[:] = [name for name in tank.feeders if name not in passed]
    return Outline(f"{'network' if model.buffers else 'queue'} {model.name}", tanks, drivers)


def _tank(model: Model, buffer: Buffer) -> Tank:
    flows = {"inflow": buffer.inflow, "outflow": buffer.outflow}
    if not model.buffers and (model.variance.op != "constant" or model.variance.data):
        flows["variance"] = model.variance
    notes = [f"{word} {_text(flow)}" for word, flow in flows.items() if flow.op != "constant"]
    givers, into = _read(model, [buffer.inflow])
    read = _read(model, [flow for word, flow in flows.items() if word != "inflow"])[1]
    for handler in model.handlers:
        if handler.jump and handler.jump.buffer in (None, buffer.number):
            notes.append(" ".join(handler.jump.site.span.text.split()))
            trigger = handler.trigger
            read += _read(model, handler.terms())[1]
            if isinstance(trigger, SourceEvent):
                (read if handler.jump.is_down else givers).append(trigger.source)
            elif isinstance(trigger, LevelEvent) and trigger.buffer is not None:
                read.append(model.buffers[trigger.buffer].name)
    if model.service:
        read += _read(model, model.service.terms())[1]
        settings = zip(("service", "servers", "patience"), model.service.terms(), strict=True)
        notes += [f"{word} {_text(term)}" for word, term in settings if word in model.sites]
    if model.colors:
        notes.append(f"{'unordered ' * model.is_unordered}colors {model.colors}")
    feeders = [name for name in dict.fromkeys(givers) if name != buffer.name]
    read += [name for name in into if name not in feeders]
    controllers = [name for name in dict.fromkeys(read) if name != buffer.name]
    return Tank(buffer.name, buffer.capacity, list(dict.fromkeys(notes)), feeders, controllers)


def _read(model: Model, used: Iterable[Term]) -> tuple[list[str], list[str]]:
    """What could give these terms fluid, and all that they read. Another buffer's flows are not looked into."""
    givers: list[str] = []
    others: list[str] = []

    def is_direct(node: Term) -> bool:
        if model.buffers and node.op == "flow" and node.data:
            word, number = node.data.split()
            (givers if word == "inflow" else others).append(model.buffers[int(number)].name)
            return False
        return True

    for node in terms.walk(used, is_direct):
        if node.op == "attribute":
            givers.append(model.parts[node.data[0]].source)
        elif node.op == "leaf":
            word, _, rest = node.data.partition(" ")
            if word in ("clock", "trace"):
                (others if word == "clock" else givers).append(model.parts[int(rest)].source)
            elif rest:
                others.append(rest if word == "var" else model.buffers[int(rest)].name)
    return givers, givers + others


def _text(flow: Term) -> str:
    """A flow or a setting as it was written, or its value if that is fixed."""
    if flow.op == "cases":
        count = len(flow.args) // 2
        return f"{_text(flow.args[0])}, and {count} regime{'s' * (count > 1)}"
    inner = flow.args[0] if flow.op == "flow" else flow
    if inner.op == "constant":
        return show(inner.data) if inner.kind == "number" else f"of mean {inner.data.mean:.4g}"
    # Of `if i == 1 then ... else ...`, only the branch that was taken.
    whole, part = flow.site.span, inner.site.span
    is_within = whole.file is part.file and whole.start <= part.start and part.end <= whole.end
    return " ".join((part.text if is_within else whole.text.split(None, 1)[-1]).split())
