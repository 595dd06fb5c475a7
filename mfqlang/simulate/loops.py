"""The two event loops. Each is loaded, or on first use compiled, only for a model that needs it."""

from __future__ import annotations

from collections.abc import Callable


def load_loop(is_network: bool) -> Callable[[int], int]:
    if is_network:
        from mfqlang.simulate.network.engine import loop as for_networks

        return for_networks.run
    from mfqlang.simulate.engine import loop

    return loop.run
