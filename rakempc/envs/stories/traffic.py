"""Moves the road users of many episodes at once, each in its own frame."""

import copy
from collections.abc import Callable
from dataclasses import fields
from itertools import chain
from operator import attrgetter
from pkgutil import resolve_name
from types import SimpleNamespace
from typing import Any

import numpy as np

from rakempc.envs.motion import idm
from rakempc.envs.scene import Array, Kind, Vehicle
from rakempc.envs.stories import reactive
from rakempc.envs.stories.course import Course, Ways
from rakempc.envs.stories.leaders import AmongFew, AmongMany
from rakempc.envs.stories.own_drivers import OwnDrivers
from rakempc.envs.stories.phases import Phases
from rakempc.envs.stories.script import ScriptedUser
from rakempc.envs.traffic import Drivers, Lanes

_LANE_GAIN = 1.5  # lateral speed per metre still to go
# A driver moves across by at most this share of its speed, but can always inch out of a queue.
_STEEPEST, _INCHING = 0.35, 0.4
_SWING = 0.5  # metres by which its ends may swing out
_NUMBERS = [field.name for field in fields(ScriptedUser) if field.type in (float, bool)]
_NOBODY = ScriptedUser(0, 0, 0, Kind.EMPTY)
_MOVING = ("x", "y", "vx", "vy", "cued", "aim_speed", "aim_y", "is_sent")


class Traffic:
    """Every array has the shape (episodes, road users). An episode with fewer is padded with users
    of the kind EMPTY. With `lanes` and their random streams' `keys`, they may be many, have phases
    and react."""

    drivers: Drivers | None = None
    phases: Phases | None = None
    own: OwnDrivers | None = None

    def __init__(
        self,
        casts: list[list[ScriptedUser]],
        course: Course,
        lanes: Lanes | None = None,
        keys: Array = None,
        resolve: Callable[[str], Any] = resolve_name,
    ) -> None:
        count = max(map(len, casts))
        padded = (cast + [_NOBODY] * (count - len(cast)) for cast in casts)
        numbers = chain.from_iterable(map(attrgetter(*_NUMBERS), chain.from_iterable(padded)))
        table = np.fromiter(numbers, float).reshape(len(casts), count, len(_NUMBERS))
        columns = np.moveaxis(table, -1, 0).copy()
        self.script = script = SimpleNamespace(**dict(zip(_NUMBERS, columns, strict=True)))
        self.ways, self.keys = Ways(course, script.heading), keys
        script.x, script.y = self.ways.from_script(script.x, script.y)
        self.x, self.y, self.vx = script.x, script.y, script.speed
        self.vy = np.zeros_like(self.x)
        self.cued, self.is_sent = np.zeros((2, *self.x.shape), bool)  # the latter to a `y`
        self.reacts, self.direction = script.reacts > 0, np.ones(self.x.shape)
        self.aim_speed = np.where(self.reacts, script.desired_speed, script.speed)
        self.aim_y = script.y.copy()
        self.size = np.stack([script.length, script.width], axis=-1)
        self.leaders = AmongMany(script) if lanes else AmongFew(script)
        if lanes:
            self.phases, self.own = Phases(casts, self.x.shape), OwnDrivers(casts, keys, resolve)
        if lanes and self.reacts.any():
            self.driven, own = np.flatnonzero(self.reacts), self.reacts
            self.drivers = Drivers(
                lanes, own.nonzero()[0], self.y[own], script.width[own], keys[own]
            )
            self.direction[own] = self.drivers.direction
        self._locate()

    def _locate(self) -> None:
        turn, speed = np.arctan2(self.vy, self.vx), np.hypot(self.vx, self.vy)
        if self.drivers:
            most = np.minimum(2 * _SWING / self.script.length, _STEEPEST)
            own = _within(turn, most)
            speed = np.where(self.reacts, self.vx / np.cos(own), speed)
            turn = np.where(self.reacts, np.where(self.direction > 0, own, np.pi - own), turn)
        self.turn, self.state = turn, np.stack([*self.ways.world(self.x, self.y, turn), speed], -1)

    def go_on_as(self, other: "Traffic", episodes: Array) -> None:
        """Take the given episodes, which have the same scripts there, as far as `other` has."""
        same = episodes, slice(min(self.x.shape[1], other.x.shape[1]))
        _take(self, other, _MOVING, same, same)
        _take(self.script, other.script, _NUMBERS, same, same)
        if self.phases and self.own and other.own:
            _take(self.phases, other.phases, Phases.STATE, same, same)
            self.own.go_on_as(other.own, episodes)
        if self.drivers and other.drivers:
            rows = ((..., np.isin(d.episode, episodes)) for d in (self.drivers, other.drivers))
            _take(self.drivers, other.drivers, Drivers.STATE, *rows)
        self._locate()

    def direct(self, who: Any, key: str, values: Array) -> None:
        """Gives these users a key of a phase. A speed or an offset also undoes their cue's."""
        if key == "speed":
            self.aim_speed[who] = values - self.cued[who] * self.script.speed_change[who]
        elif key == "y":
            self.aim_y[who] = values - self.cued[who] * self.script.shift[who]
        elif key == "speed_change":
            self.aim_speed[who] = np.maximum(self.aim_speed[who], 0) + values
        elif key == "shift":
            self.aim_y[who] += values
        else:
            getattr(self.script, key)[who] = values
        self.is_sent[who] |= key in ("y", "shift")

    def step(self, time: Array, ego: Array, vehicle: Vehicle) -> None:
        script, dt, bodies = self.script, vehicle.dt, None
        if self.phases:
            placed = reactive.Ego.of(ego, vehicle, self.ways.course)
            self.phases.advance(self, time[:, 0], placed, dt)
            bodies = reactive.bodies_of(self, placed, vehicle)
        for_ego = self._meet(time, ego, vehicle)
        desired = np.maximum(self.aim_speed + self.cued * script.speed_change, 0)
        aim = self.aim_y + self.cued * script.shift
        braking = np.minimum(for_ego, self.leaders.braking(self, bodies))  # type: ignore[arg-type]
        acceleration = _within(2 * (desired - self.vx), script.speed_rate) + braking
        across, along = script.shift_speed, dt
        if bodies:
            self._react(bodies, time[:, 0], dt, desired, (acceleration, aim))
        if self.drivers:
            steepest = np.maximum(_STEEPEST * self.vx, _INCHING)
            across = np.where(self.reacts, np.minimum(across, steepest), across)
            scale = reactive.scale_at(self.ways.course, self.x, self.y)
            along = dt * np.where(self.reacts, self.direction / scale, 1)

        wanted = _within(_LANE_GAIN * (aim - self.y), across)
        vy = self.vy + _within(wanted - self.vy, script.shift_rate * dt)
        acceleration = np.maximum(acceleration, -script.braking)
        vx = np.maximum(self.vx + dt * acceleration, 0) * (script.kind != Kind.STATIC)
        self.x = self.x + along * (self.vx + vx) / 2
        self.y = self.y + dt * (self.vy + vy) / 2
        self.vx, self.vy = vx, vy
        self._locate()

    def foreseen(self, time: Array, egos: Array, vehicle: Vehicle) -> Array:
        """(steps + 1, episodes, users, 4) from now on, were the ego to pass through `egos`."""
        future, states = _copied(self, _MOVING), [self.state]
        if self.phases and self.own:
            future.script, future.own = _copied(self.script, _NUMBERS), self.own.copy()
            future.phases = _copied(self.phases, Phases.STATE)
        if self.drivers:
            future.drivers = _copied(self.drivers, Drivers.STATE)
        for k, ego in enumerate(egos):
            future.step(time + k * vehicle.dt, ego, vehicle)
            states.append(future.state)
        return np.array(states)

    def _meet(self, time: Array, ego: Array, vehicle: Vehicle) -> Array:
        """Gives the cues that are due, and returns a scripted user's braking for the ego."""
        script = self.script
        if self.ways.are_the_map:
            ego_x, ego_y, _, ego_speed = ego.T[..., None]
            lead = self.x - ego_x
        else:
            ego_x, ego_y, ego_speed = (part[..., 0] for part in self.ways.seen(ego[:, None]))
            apart = np.hypot(self.x - ego_x, self.y - ego_y)
            lead = np.where(self.ways.follows, self.x - ego_x, apart)
        reach = (script.length + vehicle.length) / 2
        is_near = (lead - reach <= script.cue_gap) & (lead - reach >= script.too_late_gap)
        self.cued = self.cued | (time >= script.cue_time) | is_near
        sees_ego = (ego_x > self.x) & (abs(ego_y - self.y) < script.attention)
        braking = idm.following(self.vx, ego_speed, ego_x - self.x - reach, script.headway)
        return np.where(sees_ego, braking, 0)

    def _react(
        self, bodies: Any, time: Array, dt: float, desired: Array, moves: tuple[Array, Array]
    ) -> None:
        """Overwrites the scripted accelerations and offsets of those who have a driver."""
        if self.drivers:
            step = np.rint(time / dt).astype(int)
            decided = reactive.decisions(self, self.drivers, bodies, (desired, moves[1]), step, dt)
            moves[0][self.reacts], moves[1][self.reacts] = decided
        if self.own and self.own.instances and self.phases:
            self.own.drive(bodies, time, dt, self.phases.begun, moves)
            if self.drivers:
                self.drivers.overrule(moves[1][self.reacts])


def _within(values: Array, limit: Array) -> Array:
    """`np.clip`, at a third of its overhead."""
    return np.minimum(np.maximum(values, -limit), limit)


def _copied(owner: Any, names: Any) -> Any:
    other = copy.copy(owner)
    vars(other).update({name: getattr(owner, name).copy() for name in names})
    return other


def _take(ours: Any, theirs: Any, names: Any, into: Any, out_of: Any) -> None:
    for name in names:
        values = getattr(ours, name).copy()
        values[into] = getattr(theirs, name)[out_of]
        setattr(ours, name, values)
