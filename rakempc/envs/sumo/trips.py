"""Draws the ego's trip through a network, and the trips of the others if the user gives none."""

from collections.abc import Hashable
from itertools import groupby, takewhile
from typing import NamedTuple

import numpy as np

from rakempc.envs.maps.routing import Reached, continued, ways_from
from rakempc.envs.scene import Array
from rakempc.envs.sumo import SumoError
from rakempc.envs.sumo.network import Network

_SHORTEST, _LONGEST = 250.0, 400.0  # metres of a drawn trip, up to its last edge
_ROOM = 20.0  # the least length of a lane to begin or end on, if there is such a lane
_DRAWS = 30
_RUN_OUT = 100.0
_NEIGHBOURHOOD = 300.0  # metres around the ego's route in which the others' trips begin and end
_FLOW_PER_KM = 300.0  # vehicles an hour, for each kilometre of lane there
_THROUGH_TRAFFIC = 10.0  # how much likelier an edge at the map's rim is than another


class Trip(NamedTuple):
    way: list[Hashable]  # which runs on beyond the goal
    goal: Hashable  # the lane that it ends on
    edges: list[str]


def ego_trip(
    network: Network, rng: np.random.Generator, origin: str | None, destination: str | None
) -> Trip:
    lanes = network.lanes
    starts, ends = (
        _lanes_of(network, *pair) for pair in ((origin, "origin"), (destination, "destination"))
    )
    is_end, best = set(ends), None
    for k in rng.permutation(len(starts))[: None if destination else _DRAWS]:
        ways = ways_from(lanes, {starts[k]: 0.0})
        near = ways if destination else takewhile(lambda way: way.cost < 2 * _LONGEST, ways)
        arrivals: dict[str, Reached] = {}
        for way in (way for way in near if way.way[-1] in is_end):
            arrivals.setdefault(network.edge_of(way.way[-1]), way)
            if destination:
                break
        fitting = [
            w for w in arrivals.values() if destination or _SHORTEST <= w.distance <= _LONGEST
        ]
        if fitting:
            best = fitting[rng.integers(len(fitting))]
            break
        best = min(
            filter(None, [best, *arrivals.values()]),
            key=lambda w: abs(w.distance - _SHORTEST),
            default=None,
        )
    if best is None:
        raise SumoError(f"no road for a car leads from {origin or 'any edge'} to {destination}")
    whole = continued(lanes, best.way, _RUN_OUT)
    edges = [edge for edge, _ in groupby(network.edge_of(n) for n in whole if n in network.roads)]
    return Trip(whole, best.way[-1], edges)


def random_trips(
    network: Network,
    rng: np.random.Generator,
    route: Array,
    flow: float | None,
    times: tuple[float, float],
) -> list[tuple[float, str, str]]:
    """When each sets out, and its first and last edge."""
    lanes, near = network.lanes, network.surface.parts_near(route, _NEIGHBOURHOOD).tolist()
    names = [lanes.names[k] for k in near if k < len(lanes.names)]
    names = [name for name in names if name in network.roads and lanes.lanes[name].is_for_cars]
    lengths = np.array([lanes.lanes[name].line.length for name in names])
    flow = _FLOW_PER_KM * lengths.sum() / 1e3 if flow is None else flow
    departures = np.sort(rng.uniform(*times, rng.poisson(flow * (times[1] - times[0]) / 3600)))

    def drawn(is_at_the_rim: list[bool]) -> list[str]:
        weight = lengths * np.where(is_at_the_rim, _THROUGH_TRAFFIC, 1)
        chosen = rng.choice(len(names), len(departures), p=weight / weight.sum())
        return [network.edge_of(names[k]) for k in chosen]

    origins = drawn([not lanes.predecessors[name] for name in names])
    destinations = drawn([not lanes.lanes[name].successors for name in names])
    return list(zip(departures.tolist(), origins, destinations, strict=True))


def _lanes_of(network: Network, edge: str | None, what: str) -> list[Hashable]:
    lanes = network.lanes.lanes
    names = [
        n for n in network.roads if lanes[n].is_for_cars and edge in (None, network.edge_of(n))
    ]
    if not names:
        raise SumoError(f"the {what} {edge!r} is no edge of the network that a car may use")
    return [name for name in names if lanes[name].line.length >= _ROOM] or names
