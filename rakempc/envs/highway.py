"""Farama's highway-env behind the Scene, with its roads and traffic as they are.

Its y axis points to the driver's right, so y, headings and steering change sign on the way.
"""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import load_env_creator
from highway_env.road.lane import StraightLane
from highway_env.vehicle.behavior import IDMVehicle

from rakempc.envs.adapter import Outcome, SceneEnv
from rakempc.envs.lanes import Lane, LaneMap
from rakempc.envs.route import Polyline, Route
from rakempc.envs.routing import find_way, route_along
from rakempc.envs.scene import Array, Kind, RoadUser, Scene, Vehicle
from rakempc.envs.slots import fill_slots

_FLIP = np.array([1.0, -1.0])
_ACCELERATION, _STEERING = 5.0, np.pi / 4  # what an action of 1 means
_IDLE = 1
# The intersection overwrites these on the class, for every env in the process.
_LEAKING = {
    name: getattr(IDMVehicle, name)
    for name in ("DISTANCE_WANTED", "COMFORT_ACC_MAX", "COMFORT_ACC_MIN")
}


def make_highway_env(
    scenario: str = "highway-fast-v0",
    duration: float = 30.0,
    destination: str | None = None,
    speed_limit: float | None = None,
    policy_frequency: int = 5,
    options: dict[str, Any] | None = None,
    render_mode: str | None = None,
) -> SceneEnv:
    """`options` go to highway-env's own config. `destination` is a node of its road network."""
    base: Any = load_env_creator(str(gymnasium.spec(scenario).entry_point))
    defaults, options = base.default_config(), options or {}
    if unknown := sorted(set(options) - set(defaults)):
        raise ValueError(f"{scenario} has no option {unknown[0]!r}; it has {', '.join(defaults)}")
    frequency = options.get("simulation_frequency", defaults["simulation_frequency"])
    if frequency % policy_frequency:
        raise ValueError(
            f"policy_frequency {policy_frequency} must divide "
            f"the simulation frequency {frequency}, "
            "or highway-env's clock and physics part ways"
        )
    config = {
        "action": {"type": "ContinuousAction"},
        "observation": {"type": "AttributesObservation", "attributes": ["time"]},
        "policy_frequency": policy_frequency,
        "duration": 2 * duration,  # we count steps ourselves; its clock drifts
    }
    if "spawn_probability" in defaults:  # per policy step, so keep its rate per second
        config["spawn_probability"] = (
            defaults["spawn_probability"] * defaults["policy_frequency"] / policy_frequency
        )

    class Continuous(base):
        def _rewards(self, action: Any) -> Any:
            """Some rewards test `action in [0, 2]`, which raises for an array."""
            return super()._rewards(_IDLE)

    vehicle = Vehicle(
        5.0,
        2.0,
        2.5,
        _ACCELERATION,
        3.0,
        _STEERING,
        1 / policy_frequency,
        frequency // policy_frequency,
    )
    with _driver_constants(dict(_LEAKING)):
        inner = Continuous(config=config | options)
    return _Isolated(
        inner, HighwayAdapter(vehicle, destination, speed_limit), duration, render_mode
    )


class HighwayAdapter:
    def __init__(
        self, vehicle: Vehicle, destination: str | None, speed_limit: float | None
    ) -> None:
        self.vehicle, self.destination, self.speed_limit = vehicle, destination, speed_limit

    def start(self, env: Any) -> None:
        self.map = _lane_map(env.road.network)
        self.ids: dict[Any, int] = {}
        self.routes: dict[Hashable, Route] = {}
        self.first_lane, self.progress = env.vehicle.lane_index, 0.0
        self.route = self._route_from(self.first_lane)
        self.s = self.route.line.project(env.vehicle.position * _FLIP)[0]

    def scene(self, env: Any, observation: Any) -> Scene:
        car = env.vehicle
        ego = np.array([*car.position * _FLIP, -car.heading, car.speed])
        s = self.route.line.project(ego, self.s)[0]
        self.progress, self.s = self.progress + s - self.s, s
        if self.destination is None:
            # With nowhere to be, any lane is as good as another: the route is the one it is in.
            route = self._route_from((*self.first_lane[:2], car.lane_index[2]))
            if route is not self.route:
                self.route, self.s = route, route.line.project(ego)[0]
        road = self.route.ahead(self.s, car.speed)
        others = [(v, Kind.VEHICLE) for v in env.road.vehicles if v is not car]
        others += [(thing, Kind.STATIC) for thing in env.road.objects if thing.solid]
        users = [
            RoadUser(
                self.ids.setdefault(v, len(self.ids) + 1),
                v.position[0],
                -v.position[1],
                -v.heading,
                v.speed,
                v.LENGTH,
                v.WIDTH,
                kind,
            )
            for v, kind in others
        ]
        return Scene(ego, self.vehicle, road, fill_slots(ego, road, users, self.map.with_paths))

    def action(self, env: Any, acceleration: float, steering: float) -> Array:
        # Its brakes would carry on through zero into reverse.
        acceleration = max(acceleration, -env.vehicle.speed / self.vehicle.dt)
        return np.array([acceleration / _ACCELERATION, -steering / _STEERING])

    def outcome(self, env: Any) -> Outcome:
        car = env.vehicle
        if self.destination is None or hasattr(env, "has_arrived"):
            arrived = env._is_terminated()
        else:
            arrived = car.lane_index[1] == self.destination
        return Outcome(
            self.progress, bool(car.crashed), not car.on_road, bool(arrived and not car.crashed)
        )

    def _route_from(self, lane: Any) -> Route:
        if lane not in self.map.lanes:
            return self.route
        if lane not in self.routes:
            goals = [name for name in self.map.names if name[1] == self.destination]  # type: ignore[index]
            if self.destination is not None and not goals:
                raise ValueError(f"the road network has no node {self.destination!r}")
            way = find_way(self.map, {lane: 0.0}, goals, run_out=0.0 if goals else 1000.0)
            self.routes[lane] = route_along(self.map, way, self.speed_limit)
        return self.routes[lane]


class _Isolated(SceneEnv):
    """Each env sees the driver constants that it set itself, and leaves none behind."""

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        self.constants = dict(_LEAKING)
        with _driver_constants(self.constants):
            return super().reset(seed=seed, options=options)

    def step(self, action: Array) -> Any:
        with _driver_constants(self.constants):
            return super().step(action)


@contextmanager
def _driver_constants(constants: dict[str, float]) -> Iterator[None]:
    outside = {name: getattr(IDMVehicle, name) for name in constants}
    for name, value in constants.items():
        setattr(IDMVehicle, name, value)
    try:
        yield
    finally:
        for name, value in outside.items():
            constants[name] = getattr(IDMVehicle, name)
            setattr(IDMVehicle, name, value)


def _lane_map(network: Any) -> LaneMap:
    theirs, lines = network.lanes_dict(), {}
    for name, lane in theirs.items():
        count = 2 if type(lane) is StraightLane else int(lane.length) + 2
        lines[name] = Polyline(
            [lane.position(s, 0) * _FLIP for s in np.linspace(0, lane.length, count)]
        )
    lanes = {}
    for name, lane in theirs.items():
        line, successors, sides = lines[name], [], {}
        for onward, options in network.graph.get(name[1], {}).items():
            names = [(name[1], onward, k) for k in range(len(options))]
            best = min(names, key=lambda n: np.hypot(*(lines[n].points[0] - line.points[-1])))
            if lines[best].tangents[0] @ line.tangents[-1] > -0.5:  # no U-turn at the map's edge
                successors.append(best)
        for other in network.side_lanes(name):
            if not theirs[other].forbidden:
                middle = lines[other].at(np.array(lines[other].length / 2))
                sides["left" if line.project(middle)[1] > 0 else "right"] = other
        width = np.array([lane.width_at(s) for s in line.distance], float)
        lanes[name] = Lane(
            line, width, tuple(successors), speed_limit=lane.speed_limit or np.inf, **sides
        )
    return LaneMap(lanes)
