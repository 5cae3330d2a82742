"""Moves the road users of many episodes at once, each in its own frame."""

import copy
from dataclasses import fields
from itertools import chain
from operator import attrgetter
from types import SimpleNamespace

import numpy as np

from rakempc.envs.motion import idm
from rakempc.envs.scene import Array, Kind, Vehicle
from rakempc.envs.stories.course import Course, Ways
from rakempc.envs.stories.script import ScriptedUser

_LANE_GAIN = 1.5  # lateral speed per metre still to go


class Traffic:
    """Every array has the shape (episodes, road users)."""

    def __init__(self, casts: list[list[ScriptedUser]], course: Course) -> None:
        names = [field.name for field in fields(ScriptedUser)]
        numbers = chain.from_iterable(map(attrgetter(*names), chain.from_iterable(casts)))
        table = np.fromiter(numbers, float).reshape(len(casts), len(casts[0]), len(names))
        script = SimpleNamespace(**dict(zip(names, np.moveaxis(table, -1, 0).copy(), strict=True)))
        self.script = script
        self.ways = Ways(course, script.heading)
        script.x, script.y = self.ways.from_script(script.x, script.y)
        self.x, self.y, self.vx = script.x, script.y, script.speed
        self.vy = np.zeros_like(self.x)
        self.cued = np.zeros(self.x.shape, bool)
        self.size = np.stack([script.length, script.width], axis=-1)
        self.joint_length, self.joint_width = (
            (a[:, None] + a[..., None]) / 2 for a in (script.length, script.width)
        )
        self.is_other = ~np.eye(self.x.shape[1], dtype=bool)
        self.state = self._state()

    def _state(self) -> Array:
        heading = np.arctan2(self.vy, self.vx)
        speed = np.hypot(self.vx, self.vy)
        return np.stack([*self.ways.world(self.x, self.y, heading), speed], axis=-1)

    def go_on_as(self, other: "Traffic", episodes: Array) -> None:
        """Take the given episodes, which have the same scripts there, as far as `other` has."""
        for name in ("x", "y", "vx", "vy", "cued"):
            values = getattr(self, name).copy()
            values[episodes] = getattr(other, name)[episodes]
            setattr(self, name, values)
        self.state = self._state()

    def step(self, time: Array, ego: Array, vehicle: Vehicle) -> None:
        script, dt = self.script, vehicle.dt
        if self.ways.are_the_map:
            ego_x, ego_y, _, ego_speed = ego.T[..., None]
            others, lead = (self.x[:, None], self.y[:, None], self.vx[:, None]), self.x - ego_x
        else:
            ego_x, ego_y, ego_speed = (part[..., 0] for part in self.ways.seen(ego[:, None]))
            others, apart = self.ways.seen(self.state), np.hypot(self.x - ego_x, self.y - ego_y)
            lead = np.where(self.ways.follows, self.x - ego_x, apart)
        reach = (script.length + vehicle.length) / 2
        is_near = (lead - reach <= script.cue_gap) & (lead - reach >= script.too_late_gap)
        self.cued = self.cued | (time >= script.cue_time) | is_near

        desired = np.maximum(script.speed + self.cued * script.speed_change, 0)
        acceleration = _within(2 * (desired - self.vx), script.speed_rate)
        sees_ego = (ego_x > self.x) & (abs(ego_y - self.y) < script.attention)
        for_ego = idm.following(self.vx, ego_speed, ego_x - self.x - reach, script.headway)
        braking = np.minimum(np.where(sees_ego, for_ego, 0), self._for_each_other(*others))
        acceleration = np.maximum(acceleration + braking, -script.braking)

        to_go = script.y + self.cued * script.shift - self.y
        wanted = _within(_LANE_GAIN * to_go, script.shift_speed)
        vy = self.vy + _within(wanted - self.vy, script.shift_rate * dt)
        vx = np.maximum(self.vx + dt * acceleration, 0) * (script.kind != Kind.STATIC)
        self.x = self.x + dt * (self.vx + vx) / 2
        self.y = self.y + dt * (self.vy + vy) / 2
        self.vx, self.vy = vx, vy
        self.state = self._state()

    def foreseen(self, time: Array, egos: Array, vehicle: Vehicle) -> Array:
        """(steps + 1, episodes, users, 4) from now on, were the ego to pass through `egos`."""
        future, states = copy.copy(self), [self.state]
        for k, ego in enumerate(egos):
            future.step(time + k * vehicle.dt, ego, vehicle)
            states.append(future.state)
        return np.array(states)

    def _for_each_other(self, x: Array, y: Array, speed: Array) -> Array:
        ahead, aside = x - self.x[..., None], y - self.y[..., None]
        leads = (ahead > 0) & (abs(aside) < self.joint_width + 0.2) & self.is_other
        gap, headway = ahead - self.joint_length, self.script.headway[..., None]
        braking = idm.following(self.vx[..., None], speed, gap, headway)
        return np.where(leads, braking, 0).min(-1, initial=0)


def _within(values: Array, limit: Array) -> Array:
    """`np.clip`, at a third of its overhead."""
    return np.minimum(np.maximum(values, -limit), limit)
