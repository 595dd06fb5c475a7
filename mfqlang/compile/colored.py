"""A colored model, compiled to a stack of blocks. Row c of its table is the color c on top."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mfqlang.compile.environment import Environment
from mfqlang.compile.events import Effects, Events, bad_color, lifts
from mfqlang.compile.flows import Flows, evaluate_flows, mix_flows, raise_if_invalid
from mfqlang.compile.jump_phases import JumpPhases
from mfqlang.compile.levels import level_terms
from mfqlang.compile.stacker import Stacker, color_moves
from mfqlang.compile.start import start_law
from mfqlang.compile.table import Table, first_cell, raise_if_reached
from mfqlang.diagnostics import Diagnostic
from mfqlang.ir.model import LevelEvent
from mfqlang.ir.pieces import breakpoints
from mfqlang.ir.scalars import Array
from mfqlang.ir.site import Site
from mfqlang.ir.terms import LEVEL, TOP, first_use
from mfqlang.solve.blocks import Edges
from mfqlang.solve.colored.stack import Stack, StackGraph, UnorderedGraph

_SIMULATE = "`mfqc simulate` can estimate it"


@dataclass(frozen=True, eq=False)
class Colored:
    """`start` is over the environment's states. By phase, `state` is its state and `direction` its jump's."""

    table: Table
    flows: Flows
    stack: Stack
    graph: StackGraph
    start: Array
    reachable: dict[int, Array]
    occupied: Array
    state: Array
    direction: Array
    events: Events
    jump_phases: JumpPhases


def _refuse_inexact(environment: Environment, table: Table, flows: Flows) -> None:
    model = environment.model

    def refusal(site: Site, what: str) -> Exception:
        return site.error(f"colors with {what} have no exact solution yet", _SIMULATE)

    if model.capacity < np.inf:
        raise refusal(model.sites["capacity"], "a finite capacity")
    if flows.variance.any():
        raise refusal(model.variance.site, "variance")
    if model.start_level != 0:
        raise refusal(model.sites["start level"], "a start level above 0")
    for handler in model.handlers:
        if isinstance(handler.trigger, LevelEvent) and handler.trigger.level > 0:
            raise refusal(handler.site, "`level` thresholds")
    for term in level_terms(model):
        if LEVEL in term.smooth:
            raise refusal(first_use(term, LEVEL, is_smooth=True).site, "rates that depend on `level`")
        if len(breakpoints([term], LEVEL, table.grid)):
            raise refusal(first_use(term, LEVEL).site, "`level` thresholds")


def _flow_lifts(table: Table, flows: Flows) -> tuple[Array, Array, Array]:
    """By row and state: how far a rising flow lifts the color; where that color is bad; where it lifts again.

    A flow that would not rise in its new color stays, as at a threshold, and its drift becomes 0.
    """
    top, states = np.arange(table.row_count)[:, None], np.arange(table.environment.size)
    color = table.full(table.model.flow_color)
    lift = np.where(flows.drift > 0, lifts(color, top, table.model), 0)
    is_bad = np.isnan(lift)
    lift = np.where(is_bad, 0, lift).astype(int)
    goes_on = (flows.drift > 0) | flows.is_invalid
    is_held = (lift != 0) & ~goes_on[top + lift, states]
    opens = (color != top) if table.model.is_unordered else (color > top)
    raises_again = (lift != 0) & ~is_held & opens[top + lift, states] & ~flows.is_invalid[top + lift, states]
    for row in np.flatnonzero(is_held.any(axis=1)).tolist():
        held = np.flatnonzero(is_held[row])
        mix_flows(flows, row, held, row, row + lift[row, held])
    return np.where(is_held | raises_again, 0, lift), is_bad, raises_again


def compile_colored(environment: Environment, warn: Callable[[Diagnostic], None]) -> Colored:
    model, size = environment.model, environment.size
    top = np.arange(model.colors + 1.0)
    table = Table(
        environment, {TOP: top, LEVEL: np.minimum(top, 1)}, lambda row: f"top = {model.color_name(row)}"
    )
    flows = evaluate_flows(table)
    _refuse_inexact(environment, table, flows)
    events, jump_phases = Events(table), JumpPhases(environment, np.inf)
    lift, is_bad, raises_again = _flow_lifts(table, flows)
    on_empty = events.on_arrival(0.0, 0) or Effects([Edges.identity(np.arange(size))])
    by_kind = {row: color_moves(events.timed(row), jump_phases) for row in set(events.representatives)}
    moves = [by_kind[kind] for kind in events.representatives]
    arriving = color_moves(on_empty, jump_phases)
    drift = np.where((lift != 0) | is_bad | raises_again | (top == 0)[:, None], 0, flows.drift)
    stack = Stacker(table, jump_phases, moves, arriving, drift, lift).stack()
    graph = UnorderedGraph(stack) if model.is_unordered else StackGraph(stack)
    start = start_law(table, 0)
    reachable = graph.reachable(np.flatnonzero(start))
    present = np.zeros(drift.shape, bool)
    for color, active in reachable.items():
        present[color] = active[:size]
    occupied = present & (lift == 0)
    for check in model.checks:
        table.enforce(check, occupied, warn)
    raise_if_invalid(table, flows, present)
    if cell := first_cell(raises_again & present):
        row, state = cell
        message = "this flow's color keeps raising itself: once color {} is on top, it asks for a higher one"
        if model.is_unordered:
            message = "this flow's color keeps changing itself: once color {} is on top, it asks for another"
        hint = "a flow's color must stay once it is on top"
        table.wrong(model.flow_color, np.array([state]), message, hint).report(row, state)
    if cell := first_cell(is_bad & present):
        bad_color(table, model.flow_color, np.array(cell[1:])).report(*cell)
    for color in reachable:
        raise_if_reached(events.timed(color).faults, color, occupied[color])
    phase_states, direction, _ = jump_phases.by_phase()
    arrived = stack.blocks[0].phases[reachable[0]] - stack.arrival_offset
    raise_if_reached(on_empty.faults, 0, np.bincount(phase_states[arrived[arrived >= 0]], minlength=size) > 0)
    table.warn_of_idle_regimes(warn)
    for found in events.idle_handlers():
        warn(found)
    return Colored(
        table, flows, stack, graph, start, reachable, occupied, phase_states, direction, events, jump_phases
    )
