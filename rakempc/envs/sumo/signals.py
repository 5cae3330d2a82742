"""The lights and stop signs of the junctions on a way, as stop lines."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rakempc.envs.scene import Array, Signal
from rakempc.envs.sumo.network import Network

# SUMO's states of a link. At any other, right of way alone decides.
_SHOWN = {"s": Signal.STOP, "w": Signal.STOP}
_LIT = (
    dict.fromkeys("Gg", Signal.GO)
    | dict.fromkeys("yY", Signal.YELLOW)
    | dict.fromkeys("ru", Signal.RED)
)


class Signals:
    def __init__(self, network: Network, way: list[Hashable]) -> None:
        junctions = dict.fromkeys(
            network.roads[n].getEdge().getToNode() for n in way if n in network.roads
        )
        incoming = (
            a.getID() for j in junctions for edge in j.getIncoming() for a in edge.getLanes()
        )
        self.lines = [
            _Line(name, _end_of(network, name), links, self)
            for name in incoming
            if (links := network.links.get(name))
            if any(link.getTLSID() or link.getState() in _SHOWN for link in links.values())
        ]
        self.lights = sorted({c.getTLSID() for a in self.lines for c in a.links.values()} - {""})
        self.history = list[dict[str, str]]()  # each light's state at each step

    def note(self, states: list[str]) -> None:
        self.history.append(dict(zip(self.lights, states, strict=True)))


@dataclass(frozen=True)
class _Line:
    lane: Hashable
    ends: Array
    links: dict[Hashable, Any]
    signals: Signals

    def signal(self, step: int, onward: Hashable | None) -> Signal:
        states, shown = self.signals.history[max(step, 0)], list[Signal]()
        for link in [self.links[onward]] if onward in self.links else self.links.values():
            state = (
                states[link.getTLSID()][link.getTLLinkIndex()]
                if link.getTLSID()
                else link.getState()
            )
            shown.append((_LIT | _SHOWN).get(state, Signal.NONE))
        return min(shown)


def _end_of(network: Network, name: Hashable) -> Array:
    lane = network.lanes.lanes[name]
    left = lane.mean_width / 2 * lane.line.tangents[-1] @ [[0, 1], [-1, 0]]
    return lane.line.points[-1] + np.array([left, -left])
