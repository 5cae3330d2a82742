"""A rule-based yardstick: IDM for speed, MOBIL for lanes, and pure pursuit to stay in them."""

from numbers import Real

import numpy as np

from rakempc.envs.geometry import boxes
from rakempc.envs.motion import bicycle, idm
from rakempc.envs.scene import EGO_POINT, ROAD_POINTS, UNLIMITED, Array, Kind, Road, Scene, Vehicle
from rakempc.envs.signals import room_to_stop
from rakempc.mpc.policy import Decision

_SAFE_BRAKING = 2.5  # the most that a lane change may ask of the new follower
_THRESHOLD = 0.2
_ROUTE_BIAS = 0.3
_LANE_LOOK_AHEAD = 20  # road samples over which a lane must exist


class IdmPolicy:
    def __init__(self, headway: float = 1.2, politeness: float = 0.2) -> None:
        for name, value in (("headway", headway), ("politeness", politeness)):
            if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
                raise ValueError(f"{name}: must be a finite number from 0, got {value!r}")
        self.headway, self.politeness = headway, politeness

    def reset(self, scene: Scene) -> None:
        self.aim = scene.ego[:, :2]  # a point on the lane it steers for, as the route may move

    def act(self, scene: Scene, active: np.ndarray) -> Decision:
        road, vehicle, ego = scene.road, scene.vehicle, scene.ego
        points = np.concatenate(
            [ego[:, None, :2], self.aim[:, None], scene.users.state[..., :2]], 1
        )
        s, offset, heading = _on_road(road, points)
        width = road.lane_width
        own = offset[:, 0]
        target = np.rint(offset[:, 1] / width) * width
        users = (s[:, 2:] - s[:, :1], offset[:, 2:], scene.users.state[..., 2] - heading[:, 2:])

        staying, _ = self._in_lane(scene, target, *users)
        best = staying + _THRESHOLD
        settled = abs(own - target) < 0.5
        lane = target
        ahead = slice(EGO_POINT, EGO_POINT + _LANE_LOOK_AHEAD)
        for side in (1, -1):
            option = target + side * width
            exists = (option + vehicle.width / 2 < road.oncoming[:, ahead].min(1)) & (
                option - vehicle.width / 2 > road.right[:, ahead].max(1)
            )
            gain, imposed = self._in_lane(scene, option, *users)
            towards_route = _ROUTE_BIAS * np.sign(abs(target) - abs(option))
            incentive = gain + self.politeness * imposed + towards_route
            better = (
                settled & exists & (np.minimum(gain, imposed) > -_SAFE_BRAKING) & (incentive > best)
            )
            lane = np.where(better, option, lane)
            best = np.where(better, incentive, best)

        braking = np.minimum(
            self._in_lane(scene, own, *users)[0], self._in_lane(scene, lane, *users)[0]
        )
        room = room_to_stop(scene)
        at_line = idm.following(ego[:, 3], 0, room + idm.STANDSTILL_GAP, self.headway)
        braking = np.minimum(braking, np.where(room < UNLIMITED, at_line, 0))
        acceleration = idm.free_road(ego[:, 3], road.speed[:, EGO_POINT]) + braking
        hardest = np.minimum(vehicle.max_braking, ego[:, 3] / vehicle.dt)
        acceleration = np.clip(acceleration, -hardest, vehicle.max_acceleration)
        return Decision(np.stack([acceleration, self._pursue(scene, lane)], axis=1))

    def _in_lane(
        self, scene: Scene, lane: Array, s: Array, offset: Array, turn: Array
    ) -> tuple[Array, Array]:
        """The braking that the ego would need in a lane, and that it would cause behind it."""
        users = scene.users
        cos = abs(np.cos(turn))
        sin = abs(np.sin(turn))
        length, width = users.size[..., 0], users.size[..., 1]
        reach = (scene.vehicle.width[:, None] + length * sin + width * cos) / 2 + 0.4
        there = (users.kind != Kind.EMPTY) & (abs(offset - lane[:, None]) < reach)
        gap = abs(s) - (scene.vehicle.length[:, None] + length * cos + width * sin) / 2
        ours = scene.ego[:, 3:]
        theirs = users.state[..., 3] * np.cos(turn)
        needed = np.where(there & (s > 0), idm.following(ours, theirs, gap, self.headway), 0)
        caused = np.where(there & (s <= 0), idm.following(theirs, ours, gap, self.headway), 0)
        return needed.min(1), caused.min(1)

    def _pursue(self, scene: Scene, lane: Array) -> Array:
        """Steer for the bend. Pure pursuit, which would cut it, only corrects the error."""
        road, vehicle = scene.road, scene.vehicle
        reach = np.maximum(0.8 * scene.ego[:, 3], 4.0)
        self.aim = _pose_on_lane(road, lane, reach)[:, :2]
        ideal = _pose_on_lane(road, lane, 0 * reach)
        # The heading trails the course, so the slip that a bend needs is that of the road behind.
        curvature = (road.heading[:, EGO_POINT] - road.heading[:, 0]) / (EGO_POINT * road.spacing)
        in_bend = np.arcsin(np.clip(curvature * vehicle.half_wheelbase, -1, 1))
        chord = scene.ego[:, 3] * vehicle.dt / vehicle.substeps  # an Euler step goes straight
        ideal[:, 2] += curvature * chord / 2 - in_bend
        slip, cutting = (_slip_to(self.aim, pose, vehicle) for pose in (scene.ego, ideal))
        most = bicycle.slip_angle(vehicle.max_steering)
        return bicycle.steering_angle(np.clip(slip + (in_bend - cutting), -most, most))


def _pose_on_lane(road: Road, lane: Array, distance: Array) -> Array:
    """x, y and heading at the sample nearest to a distance ahead."""
    rows = np.arange(len(lane))
    point = np.minimum(EGO_POINT + np.rint(distance / road.spacing).astype(int), ROAD_POINTS - 1)
    heading = road.heading[rows, point]
    left = np.stack([-np.sin(heading), np.cos(heading)], 1)
    return np.c_[road.centre[rows, point] + lane[:, None] * left, heading]


def _slip_to(aim: Array, pose: Array, vehicle: Vehicle) -> Array:
    """The arc starts at the centre, whose course is the heading plus the slip."""
    ahead, left = boxes.in_frame(pose, *aim.T)
    half = vehicle.half_wheelbase
    return 2 * left * half / (ahead**2 + left**2 + 2 * abs(ahead) * half)


def _on_road(road: Road, points: Array) -> tuple[Array, Array, Array]:
    """Distance along the road, offset from it and its heading, for (batch, count, 2) points."""
    dx, dy = (points[:, :, None, k] - road.centre[:, None, :, k] for k in range(2))
    nearest = (dx**2 + dy**2).argmin(-1)
    rows = np.arange(len(points))[:, None]
    frame = np.concatenate([road.centre[rows, nearest], road.heading[rows, nearest, None]], axis=-1)
    along, offset = boxes.in_frame(frame, points[..., 0], points[..., 1])
    return nearest * road.spacing[:, None] + along, offset, frame[..., 2]
