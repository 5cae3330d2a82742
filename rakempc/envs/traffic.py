"""Moves the road users of many episodes at once along a straight road."""

from dataclasses import fields
from types import SimpleNamespace

import numpy as np

from rakempc.envs import idm
from rakempc.envs.scene import Array, Kind, Vehicle
from rakempc.envs.stories import ScriptedUser

_LANE_GAIN = 1.5  # lateral speed per metre still to go


class Traffic:
    """Every array has the shape (episodes, road users)."""

    def __init__(self, casts: list[list[ScriptedUser]]) -> None:
        def column(name: str) -> Array:
            return np.array([[getattr(user, name) for user in cast] for cast in casts], float)

        script = SimpleNamespace(**{f.name: column(f.name) for f in fields(ScriptedUser)})
        self.script = script
        self.x, self.y, self.vx = script.x, script.y, script.speed
        self.vy = np.zeros_like(self.x)
        self.cued = np.zeros(self.x.shape, bool)
        self.size = np.stack([script.length, script.width], axis=-1)
        self.joint_length, self.joint_width = (
            _pairs(a, 1) / 2 for a in (script.length, script.width)
        )
        self.state = self._state()

    def _state(self) -> Array:
        heading = np.arctan2(self.vy, self.vx)
        speed = np.hypot(self.vx, self.vy)
        return np.stack([self.x, self.y, heading, speed], axis=-1)

    def go_on_as(self, other: "Traffic", episodes: Array) -> None:
        """Take the given episodes, which have the same scripts there, as far as `other` has."""
        for name in ("x", "y", "vx", "vy", "cued"):
            values = getattr(self, name).copy()
            values[episodes] = getattr(other, name)[episodes]
            setattr(self, name, values)
        self.state = self._state()

    def step(self, time: Array, ego: Array, vehicle: Vehicle) -> None:
        script, dt = self.script, vehicle.dt
        ego_x, ego_y, _, ego_speed = ego.T[..., None]
        reach = (script.length + vehicle.length) / 2
        gap = self.x - ego_x - reach
        self.cued |= (time >= script.cue_time) | (
            (gap <= script.cue_gap) & (gap >= script.too_late_gap)
        )

        desired = np.maximum(script.speed + self.cued * script.speed_change, 0)
        acceleration = _within(2 * (desired - self.vx), script.speed_rate)
        sees_ego = (ego_x > self.x) & (abs(ego_y - self.y) < script.attention)
        for_ego = idm.following(self.vx, ego_speed, ego_x - self.x - reach, script.headway)
        braking = np.minimum(np.where(sees_ego, for_ego, 0), self._for_each_other())
        acceleration = np.maximum(acceleration + braking, -script.braking)

        to_go = script.y + self.cued * script.shift - self.y
        wanted = _within(_LANE_GAIN * to_go, script.shift_speed)
        vy = self.vy + _within(wanted - self.vy, script.shift_rate * dt)
        vx = np.maximum(self.vx + dt * acceleration, 0) * (script.kind == Kind.VEHICLE)
        self.x = self.x + dt * (self.vx + vx) / 2
        self.y = self.y + dt * (self.vy + vy) / 2
        self.vx, self.vy = vx, vy
        self.state = self._state()

    def _for_each_other(self) -> Array:
        script, ahead = self.script, _pairs(self.x, -1)
        leads = (ahead > 0) & (abs(_pairs(self.y, -1)) < self.joint_width + 0.2)
        gap = ahead - self.joint_length
        braking = idm.following(
            self.vx[..., None], self.vx[:, None], gap, script.headway[..., None]
        )
        return np.where(leads, braking, 0).min(-1)


def _pairs(values: Array, sign: int) -> Array:
    return values[:, None] + sign * values[..., None]


def _within(values: Array, limit: Array) -> Array:
    """`np.clip`, at a third of its overhead."""
    return np.minimum(np.maximum(values, -limit), limit)
