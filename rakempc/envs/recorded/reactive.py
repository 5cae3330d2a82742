"""Recorded road users who keep their paths, and slow down on them for the ego.

Each is replayed exactly until the ego is in its way: until our traffic model, with the ego as its
leader, would brake clearly harder than the recording does. From then on the model drives it along
its path, behind anybody who is in the way, and others react to it as they do to the ego. It never
gets ahead of its recording, so it still stops where that did. If it catches up, it is replayed.
"""

import math
from collections.abc import Sequence

import numpy as np

from rakempc.envs.geometry import boxes
from rakempc.envs.recorded.replay import Replay, Track
from rakempc.envs.scene import Array, Kind
from rakempc.envs.traffic import following
from rakempc.envs.traffic.temperament import Temperament, traits_of

# Recorded drivers follow closely, which a calm model would take for a disturbance.
_DRIVER = Temperament(**traits_of(temper=1.0, alertness=1.0, speed_limit=0.0))
_CLEARLY_HARDER = 1.0  # m/s^2
_HARDEST_BRAKING = 7.0
_MOVES = 1.0  # metres that a road user must cover to have a path
_STRIDE = 0.5  # metres between the places ahead that are tested
_BERTH = 0.3  # metres added to its width for that
_FORESIGHT = 0.7  # seconds for which a crossing ego is expected to go on
_CATCHING_UP, _LEAST_PACE, _PACE_AHEAD = 1.1, 1.5, 10.0  # times the recorded speed; m/s; metres
_WALKERS_SIGHT = 3.0


class _Path:
    """A track by the distance along it. Past its end it goes on straight."""

    def __init__(self, track: Track, dt: float) -> None:
        x, y, heading, speed = track.rows[:, :4].T
        heading, self.steps, self.speeds = np.unwrap(heading), track.steps, abs(speed)
        # Only moves along the heading count, or a standing car's jitter would add up to a path.
        forward = np.diff(x) * np.cos(heading[1:]) + np.diff(y) * np.sin(heading[1:])
        if track.kind == Kind.PEDESTRIAN:
            forward = np.hypot(np.diff(x), np.diff(y))
        self.distance = np.maximum.accumulate(np.append(0, forward.cumsum()))
        self.length, self.dt = float(self.distance[-1]), dt
        beyond = (
            x[-1] + 1e3 * math.cos(heading[-1]),
            y[-1] + 1e3 * math.sin(heading[-1]),
            heading[-1],
        )
        self._poses = np.c_[np.array([x, y, heading]), beyond]
        self._places = np.append(self.distance, self.length + 1e3)

    def poses(self, s: Array) -> Array:
        return np.stack([np.interp(s, self._places, column) for column in self._poses], -1)

    def recorded(self, step: int) -> tuple[float, float]:
        """The distance and the speed. It keeps its last speed once the recording has ended."""
        s, speed = (float(np.interp(step, self.steps, a)) for a in (self.distance, self.speeds))
        return s + speed * self.dt * max(step - self.steps[-1], 0), speed

    def pace_at(self, s: float) -> float:
        first, last = self.distance.searchsorted([s, s + _PACE_AHEAD])
        return max(_CATCHING_UP * self.speeds[max(first - 1, 0) : last + 1].max(), _LEAST_PACE)


class Reactive(Replay):
    def __init__(self, tracks: Sequence[Track], dt: float) -> None:
        super().__init__(tracks, dt)
        paths = {k: _Path(t, dt) for k, t in enumerate(tracks) if t.kind != Kind.STATIC}
        self._paths = {k: path for k, path in paths.items() if path.length > _MOVES}
        self.disturbed: dict[int, tuple[float, float]] = {}  # each one's distance and speed
        self._before: tuple[Array, Array, Array] | None = None

    def at(self, step: int, ego: Array, ego_size: Array) -> Array:
        if self._before is not None:
            self._react(step, *self._before)
        who = np.union1d(self.present(step), list(self.disturbed)).astype(int)
        rows = self.recorded(step, who)
        for k, (s, speed) in self.disturbed.items():
            rows[who.searchsorted(k), 2:6] = *self._paths[k].poses(s), speed
        self._before = who, rows, np.r_[0, Kind.VEHICLE, ego, ego_size]
        return rows

    def _react(self, step: int, who: Array, rows: Array, ego: Array) -> None:
        """To the world as it was a step ago."""
        soon = ego.copy()
        soon[2:4] += _FORESIGHT * ego[5] * np.array([math.cos(ego[4]), math.sin(ego[4])])
        off_script = np.vstack([ego, rows[np.isin(who, list(self.disturbed))]])
        for k, row in zip(who.tolist(), rows, strict=True):
            if (path := self._paths.get(k)) is None:
                continue
            is_disturbed = k in self.disturbed
            s, speed = self.disturbed.pop(k) if is_disturbed else path.recorded(step - 1)
            leaders = np.vstack([ego, rows]) if is_disturbed else off_script
            if abs(math.sin(ego[4] - row[4])) > 0.5:
                leaders = np.vstack([leaders, soon])
            gap, leader_speed = _leader(path, s, row, leaders)
            if math.isinf(gap) and not is_disturbed:
                continue
            due, due_speed = path.recorded(step)
            pace = path.pace_at(s) if is_disturbed else math.inf
            wanted = self._next_speed(speed, gap, leader_speed, pace)
            if not is_disturbed:
                is_pressed = wanted < min(due_speed, speed) - _CLEARLY_HARDER * self.dt
                if not (is_pressed or gap < following.STANDSTILL_GAP / 2):
                    continue
            # It closes up on its recording as it would on a leader.
            closing = math.sqrt(2 * following.COMFORTABLE_BRAKING * max(due - s, 0))
            new_speed = min(wanted, due_speed + closing)
            s += self.dt * (speed + new_speed) / 2
            has_caught_up = is_disturbed and s >= due and new_speed >= due_speed
            if not has_caught_up and not (step > path.steps[-1] and s >= path.length - _STRIDE):
                self.disturbed[k] = (s, new_speed) if s < due else (due, min(new_speed, due_speed))

    def _next_speed(self, speed: float, gap: float, leader_speed: float, pace: float) -> float:
        gaps, traits = np.array([min(gap, 1e3)]), _DRIVER._replace(desired_speed=pace)
        comfortable = speed + self.dt * following.acceleration(speed, gaps, leader_speed, traits)
        safe = following.safe_speed(gaps[0], leader_speed, self.dt, _HARDEST_BRAKING / 2, 0.0)
        return float(max(min(comfortable, safe), speed - _HARDEST_BRAKING * self.dt, 0))


def _leader(path: _Path, s: float, own: Array, others: Array) -> tuple[float, float]:
    """The gap to the first of the others that is on the path ahead, and its speed along that."""
    sight = _WALKERS_SIGHT if own[1] == Kind.PEDESTRIAN else 6 + own[5] * (2 + own[5] / 5)
    ahead, aside = boxes.in_frame(own[2:5], others[:, 2], others[:, 3])
    is_near = (ahead > 0) & (np.hypot(ahead, aside) < sight + own[6] + others[:, 6])
    if not len(others := others[is_near & (others[:, 0] != own[0])]):
        return math.inf, 0.0
    poses = path.poses(s + np.arange(0, sight, _STRIDE))
    size = own[6:] + np.array([0, _BERTH])
    place, other = boxes.overlap(poses[:, None], size, others[:, 2:5], others[:, 6:]).nonzero()
    if not len(place):
        return math.inf, 0.0
    heading, speed = others[other[0], 4:6]
    return _STRIDE * max(place[0] - 0.5, 0), max(speed * math.cos(heading - poses[place[0], 2]), 0)
