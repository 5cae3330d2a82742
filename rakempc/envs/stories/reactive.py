"""Puts a story's road and users to the traffic model, and takes its drivers' decisions back."""

from typing import Any, NamedTuple

import numpy as np

from rakempc.envs.scene import Array, Kind, Vehicle
from rakempc.envs.stories.course import Course
from rakempc.envs.stories.script import LANE, Setup
from rakempc.envs.traffic import Bodies, Drivers, Lanes, Temperament
from rakempc.envs.traffic.drivers import look_period
from rakempc.envs.traffic.lane_changes import ANY_LANE

_EGO_DELAY = 0.5  # that a driver allows the ego, when it cuts in ahead of it
_BEND_ACCELERATION, _BEND_BRAKING = 3.0, 1.2
_BEND_SIGHT = 0.0, 1.5, 3.0, 4.5  # seconds ahead at which a driver looks for a bend


class Ego(NamedTuple):
    state: Array  # (episodes, 4) on the map
    size: Array
    x: Array  # on the road
    y: Array
    turn: Array  # its heading, less the road's
    speed: Array

    @staticmethod
    def of(state: Array, vehicle: Vehicle, course: Course) -> "Ego":
        x, y, heading = course.local(state[:, 0], state[:, 1])
        size = np.array([vehicle.length, vehicle.width])
        return Ego(state, size, x, y, state[:, 2] - heading, state[:, 3])


def lanes_of(setups: list[Setup]) -> Lanes:
    """The first is the ramp, whether there is one or not."""
    forward, oncoming = len(setups[0].lanes), setups[0].oncoming_lanes
    end = np.full((len(setups), 1 + forward + oncoming), np.inf)
    end[:, 0] = [setup.ramp_end for setup in setups]
    return Lanes(-LANE, LANE, np.repeat([1, -1], [1 + forward, oncoming]), end)


def scale_at(course: Course, x: Array, y: Array) -> Array:
    """The metres that are driven at an offset, for each metre along the course."""
    return np.maximum(1 - course.curvature(x) * y, 0.2)


def bodies_of(traffic: Any, ego: Ego, vehicle: Vehicle) -> Bodies:
    """Each episode's users, and then its ego."""
    script, course, state = traffic.script, traffic.ways.course, traffic.state
    x, y, turn = traffic.x, traffic.y, traffic.turn
    vx, vy = traffic.direction * traffic.vx, traffic.vy
    if (crosses := ~traffic.ways.follows).any():
        x, y, turn, vx, vy = (part.copy() for part in (x, y, turn, vx, vy))
        x[crosses], y[crosses], heading = course.local(*state[crosses].T[:2])
        turn[crosses] = own = state[crosses][:, 2] - heading
        vx[crosses], vy[crosses] = state[crosses][:, 3] * (np.cos(own), np.sin(own))

    def joined(users: Array, own: Array) -> Array:
        both = np.empty((len(users), users.shape[1] + 1))
        both[:, :-1], both[:, -1] = users, own
        return both.ravel()

    x, y, turn = joined(x, ego.x), joined(y, ego.y), joined(turn, ego.turn)
    length, width = joined(script.length, vehicle.length), joined(script.width, vehicle.width)
    cos, sin = abs(np.cos(turn)), abs(np.sin(turn))
    delay = (look_period(script.reaction, vehicle.dt) + 1) * vehicle.dt
    return Bodies(
        episode=np.arange(len(state)).repeat(state.shape[1] + 1),
        kind=joined(script.kind, Kind.VEHICLE),
        x=x,
        y=y,
        vx=joined(vx, ego.speed * np.cos(ego.turn)),
        vy=joined(vy, ego.speed * np.sin(ego.turn)),
        half_length=(cos * length + sin * width) / 2,
        half_width=(sin * length + cos * width) / 2,
        scale=scale_at(course, x, y),
        braking=joined(script.braking, vehicle.max_braking),
        delay=joined(delay, _EGO_DELAY),
    )


def decisions(
    traffic: Any,
    drivers: Drivers,
    bodies: Bodies,
    goals: tuple[Array, Array],
    step: Array,
    dt: float,
) -> tuple[Array, Array]:
    """For each driver. `goals` are the speeds and offsets that the story gives all its users."""
    script, who, course = traffic.script, traffic.driven, traffic.ways.course
    desired, told = (goal.ravel()[who] for goal in goals)
    me = who + drivers.episode  # each earlier episode has an ego too
    for seconds in () if course.is_straight else _BEND_SIGHT:
        ahead = seconds * bodies.vx[me]
        radius = bodies.scale[me] / (abs(course.curvature(bodies.x[me] + ahead)) + 1e-6)
        desired = np.minimum(
            desired, np.sqrt(_BEND_ACCELERATION * radius) + _BEND_BRAKING * seconds
        )
    traits = (getattr(script, name).ravel()[who] for name in Temperament._fields[1:])
    is_told = (told != script.y.ravel()[who]) | traffic.is_sent.ravel()[who]
    wish = np.where(is_told, drivers.lanes.nearest(told), ANY_LANE)
    return drivers.decide(
        bodies, me, Temperament(desired, *traits), wish, step[drivers.episode], dt
    )
