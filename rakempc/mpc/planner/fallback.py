"""The controller's fallbacks in NumPy: their trajectories, and their controls for a call that has
no time to run the compiled program. Each Scene is a batch of one."""

import math

import numpy as np

from rakempc.envs.motion import bicycle
from rakempc.envs.scene import EGO_POINT, Scene
from rakempc.mpc.planner.plan import Plan
from rakempc.mpc.policies.fallback import FALLBACK_BRAKING


def states_of(plan: Plan, times: np.ndarray) -> np.ndarray:
    """At those seconds after it was made. Beyond its end it goes straight on."""
    found = np.stack([np.interp(times, plan.times, column) for column in plan.trajectory.T], 1)
    _, _, heading, speed = plan.trajectory[-1].tolist()
    beyond = speed * np.maximum(times - plan.times[-1], 0)
    found[:, :2] += np.outer(beyond, (math.cos(heading), math.sin(heading)))
    return found


def following(plan: Plan, age: float, batch: Scene) -> np.ndarray:
    """The control that keeps to a plan which is so many seconds old."""
    dt, acts_at = batch.vehicle.dt.item(), age + batch.vehicle.delay.item()
    now, then = states_of(plan, np.array([acts_at, acts_at + dt])).tolist()
    curvature = (then[2] - now[2]) / max(math.dist(now[:2], then[:2]), 0.1)
    return _control(batch, (then[3] - now[3]) / dt, curvature)


def braking(batch: Scene) -> np.ndarray:
    """The control that slows firmly and keeps parallel to the road."""
    (_, _, heading, speed), road = batch.ego[0].tolist(), batch.road
    here, ahead = road.heading[0, EGO_POINT : EGO_POINT + 2].tolist()
    curvature = (ahead - here) / road.spacing.item()
    curvature += math.remainder(here - heading, math.tau) / max(speed, 3)
    return _control(batch, -FALLBACK_BRAKING * batch.vehicle.max_braking.item(), curvature)


def stopping(batch: Scene, steering: float, times: np.ndarray) -> np.ndarray:
    """The states at those times of a car that brakes, with its wheels at that angle."""
    (x, y, heading, speed), vehicle = batch.ego[0].tolist(), batch.vehicle
    rate, slip = FALLBACK_BRAKING * vehicle.max_braking.item(), bicycle.slip_angle(steering)
    moving = np.minimum(times, max(speed, 0) / rate)
    distance = moving * (speed - rate * moving / 2)
    turn = distance * math.sin(slip) / vehicle.half_wheelbase.item()
    chord = distance * np.sinc(turn / math.tau) * np.exp(1j * (heading + slip + turn / 2))
    return np.stack([x + chord.real, y + chord.imag, heading + turn, speed - rate * moving], 1)


def _control(batch: Scene, acceleration: float, curvature: float) -> np.ndarray:
    vehicle = batch.vehicle
    hardest = min(batch.ego.item(3) / vehicle.dt.item(), vehicle.max_braking.item())
    steering, lock = (
        math.atan(2 * vehicle.half_wheelbase.item() * curvature),
        vehicle.max_steering.item(),
    )
    return np.array([max(acceleration, -hardest), min(max(steering, -lock), lock)])
