"""One trip through a SUMO network as an episode. We move the ego, and SUMO everybody else."""

import copy
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rakempc.envs.mapped import MappedEnv
from rakempc.envs.maps.itinerary import Itinerary
from rakempc.envs.maps.observer import Observer
from rakempc.envs.motion.car import KinematicCar
from rakempc.envs.scene import USER_SLOTS, Kind, Road, Vehicle
from rakempc.envs.sumo import SumoError, require_sumo
from rakempc.envs.sumo.client import Client
from rakempc.envs.view.sights import USER_FIELDS, Shape

require_sumo()

from rakempc.envs.sumo.network import file_of, network_in  # noqa: E402
from rakempc.envs.sumo.signals import Signals  # noqa: E402
from rakempc.envs.sumo.trips import ego_trip, random_trips  # noqa: E402

_OPTIONS = {
    "xml-validation": "never",  # or it would look for schemas, even on the web
    "xml-validation.net": "never",
    "xml-validation.routes": "never",
    "lateral-resolution": 0.8,  # without sublanes, an ego astride a line is seen in one lane only
    "collision.action": "none",  # its test counts a gap as a collision, so we use our own
    "time-to-teleport": -1,
    "step-method.ballistic": "true",
    "no-step-log": "true",
    "no-warnings": "true",
}
_PATIENCE = 300.0  # seconds for which the ego waits for room to set out
_INTO_THE_LAST_LANE = 30.0  # metres, or half of it
_PAINTED = 80.0  # metres around the route


class SumoEnv(MappedEnv):
    """The arguments are the keys of `env=sumo`."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 5}  # noqa: RUF012

    def __init__(
        self,
        network: str | Path | None = None,
        demand: Sequence[str | Path] = (),
        additional: Sequence[str | Path] = (),
        flow: float | None = None,
        origin: str | None = None,
        destination: str | None = None,
        begin: float = 0.0,
        warm_up: float = 60.0,
        duration: float = 120.0,
        render_mode: str | None = None,
        delay: float = 0.0,
        seen_users: int = USER_SLOTS,
    ) -> None:
        super().__init__(Vehicle(substeps=2, delay=delay), render_mode, seen_users)
        self.network, self.flow = network_in(network), 0.0 if demand else flow
        self.surface = copy.copy(self.network.surface)  # which remembers the part near a route
        self.ends, self.times = (origin, destination), (begin, begin + warm_up)
        self.most_steps = max(round(duration / self.vehicle.dt), 1)
        files = {
            "net-file": [file_of(network)],
            "route-files": demand,
            "additional-files": additional,
        }
        if commas := [name for names in files.values() for name in names if "," in str(name)]:
            raise SumoError(
                f"SUMO would take the comma in {commas[0]} for the end of a file's name"
            )
        self.options = _OPTIONS | {"begin": begin, "step-length": self.vehicle.dt}
        self.options |= {key: ",".join(map(str, names)) for key, names in files.items() if names}
        self.client: Client | None = None

    def begin(self) -> None:
        self.close()
        network, rng, (begin, sets_out) = self.network, self.np_random, self.times
        trip = ego_trip(network, rng, *self.ends)
        itinerary = Itinerary(network.lanes, trip.way, surface=self.surface)
        last = itinerary.lanes.index(trip.goal)
        first, end = itinerary.starts[last : last + 2]
        self.goal = (
            first + min((end - first) / 2, _INTO_THE_LAST_LANE) if last else (first + 3 * end) / 4
        )
        options = self.options | {"seed": rng.integers(2**31 - 1)}
        until = sets_out + self.most_steps * self.vehicle.dt
        trips = random_trips(network, rng, itinerary.route.line.points, self.flow, (begin, until))
        self.client = Client.take()
        self.client.call(
            "start", [str(word) for k, v in options.items() for word in (f"--{k}", v)], trips
        )
        lane = network.roads[trip.way[0]].getIndex()
        state = self.client.call(
            "insert", sets_out, _PATIENCE, trip.edges, lane, self.size.tolist()
        )
        if state is None:
            raise SumoError(f"for {_PATIENCE:g} s there was no room for the ego on {trip.edges[0]}")
        self.car, self.signals = KinematicCar(self.vehicle, state), Signals(network, trip.way)
        self.observer = Observer(network.lanes, self.vehicle, self.signals.lines)
        self.observer.follow(itinerary, self.ego, self.vehicle.length)
        self.ids: dict[tuple[str, bool], int] = {}
        self._look(None)

    def move_others(self) -> None:
        self._look(self.ego[:3].tolist())

    def road(self) -> Road:
        in_lane_by = self.observer.itinerary.in_lane_by(self.observer.s)
        return super().road()._replace(in_lane_by=in_lane_by)

    def has_arrived(self) -> bool:
        route, s = self.observer.itinerary.route, self.observer.s
        return bool(s >= self.goal) and route.holds(s, self.observer.offset)

    def painted(self) -> list[Shape]:
        route = self.observer.itinerary.route
        near = (
            abs(route.line.distance - self.goal - self.vehicle.length / 2) < self.vehicle.length / 2
        )
        aside = np.c_[-np.sin(route.heading), np.cos(route.heading)]
        left, right = (
            (route.line.points + a[:, None] * aside)[near] for a in (route.left, route.right)
        )
        goal = Shape("goal", np.concatenate([left, right[::-1]]))
        return [*self.network.painted(route.line.points, _PAINTED), goal]

    def close(self) -> None:
        if self.client is not None:
            self.client.give_back()
            self.client = None

    def _look(self, pose: list[float] | None) -> None:
        assert self.client is not None, "reset the env first"
        users, lights = self.client.call("step", pose, self.signals.lights)
        self.signals.note(lights)
        rows = [
            (
                self.ids.setdefault((name, walks), len(self.ids) + 1),
                Kind.PEDESTRIAN if walks else Kind.VEHICLE,
                *rest,
            )
            for name, walks, *rest in users
        ]
        self.others = np.array(rows, float).reshape(-1, len(USER_FIELDS))
