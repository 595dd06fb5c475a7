"""The mean amounts of all colors at once.

Let h_c(y) be the mean time that a rise from y in the color c takes to return. All that time, the fluid at the height y
has the color c. So the mean amount of c is ∫ f_c h_c dy, and downward -h' = K h + W·clock.
"""

from __future__ import annotations

import numpy as np

from mfqlang.solve.blocks import Array, is_regime
from mfqlang.solve.layered.integrate import Tolerance
from mfqlang.solve.layered.law import LayeredLaw, motions
from mfqlang.solve.layered.scaled import Scaled, ScaledPath, gauss_rule, panels
from mfqlang.solve.layered.zones import summed


def mean_amounts(law: LayeredLaw, tolerance: Tolerance) -> Array:
    """By color. `lengths` has h by phase, and then the number 1, which keeps the equation linear under rescaling."""
    descent, layers = law.descent, law.descent.layers
    count, size = len(descent.support[0]), layers.size
    amounts, lengths = np.zeros(count), Scaled(_with_unit(np.zeros((count, size)), 1.0), 0.0)
    for zone in range(len(layers.zones) - 1, 0, -1):
        later, unit = lengths.values[:, 0, :-1], lengths.values[0, 0, -1]
        if not is_regime(zone):
            under, opened, rates = layers.zones[zone].openings
            spent = summed(rates @ later[opened, :, None], under, count)
            spent += unit * layers.zones[zone].clock[:, :, None]
            spent *= descent.support[zone][:, :, None]
            lengths = Scaled(_with_unit((descent.visits[zone][:, size:] @ spent)[:, :, 0], unit), lengths.log)
        elif zone in law.entering:
            lengths, found = (
                _finite(law, zone, lengths, tolerance) if zone in law.paths else _unbounded(law, zone)
            )
            amounts += found
    return amounts / law.total


def _with_unit(lengths: Array, unit: float) -> Array:
    return np.pad(lengths, ((0, 0), (0, 1)), constant_values=unit)[:, None]


def _unbounded(law: LayeredLaw, zone: int) -> tuple[Scaled, Array]:
    regime, (motion, _, integral) = law.descent.regimes[zone], law.tail
    lengths = (integral @ (motion.spread @ regime.clock[:, :, None]).ravel()).reshape(regime.count, -1)
    flux = (law.entering[zone].over(law.log).ravel() @ integral).reshape(lengths.shape)
    by_phase = (lengths[:, None] @ regime.slots[:, : regime.up])[:, 0]
    return Scaled(_with_unit(by_phase, 1.0), 0.0), (flux * lengths).sum(axis=1)


def _finite(law: LayeredLaw, zone: int, above: Scaled, tolerance: Tolerance) -> tuple[Scaled, Array]:
    regime, width, motion = (
        law.descent.regimes[zone],
        law.descent.layers.width(zone),
        motions(law.descent, zone),
    )
    rising = regime.slots[:, : regime.up]

    def slope(depth: float, y: Array) -> Array:
        (growth, spread), lengths = motion(width - depth), y[:, :, :-1].mT
        spent = summed(regime.rates @ lengths[regime.opened], regime.under, regime.count)
        change = np.zeros_like(y)
        change[:, :, :-1] = (growth @ lengths + spread @ (spent + regime.clock[:, :, None] * y[:, :, -1:])).mT
        return change

    start = _with_unit((above.values[:, :, :-1] @ rising.mT)[:, 0], above.values[0, 0, -1])
    path = ScaledPath(slope, Scaled(start, above.log), width, regime.reach, tolerance)
    amounts = np.zeros(regime.count)
    rises = law.paths[zone]

    def integrand(height: float) -> Scaled:
        flux, lengths = rises(height), path(width - height)
        return Scaled((flux.values * lengths.values[:, :, :-1]).sum(axis=(1, 2)), flux.log + lengths.log)

    mesh, breaks = np.append(rises.mesh, width - path.mesh), np.append(rises.breaks, width - path.breaks)
    for left, right in panels(mesh, breaks, lambda height: integrand(height).log - law.log):
        for node, weight in zip(*gauss_rule(left, right), strict=True):
            amounts += weight * integrand(left + node).over(law.log)
    end = path.end.values
    return Scaled(_with_unit((end[:, :, :-1] @ rising)[:, 0], end[0, 0, -1]), path.end.log), amounts
