"""A Planner drives one car in highway-env, from a plain loop with no Ray, Hydra or adapter.

Run: python own_loop.py [BUDGET_MS]
"""

import sys

import gymnasium
import highway_env
import numpy as np

from rakempc.envs import RoadUser, Route, Scene, Vehicle, fill_slots
from rakempc.mpc import Planner

LIMITS = np.array([5.0, np.pi / 4])  # highway-env takes its controls as shares of these
CAR = Vehicle(length=5.0, width=2.0, half_wheelbase=2.5, max_braking=5.0, dt=0.2, substeps=1)
# Three lanes of 4 m. highway-env's y points to the right and ours to the left, so it changes sign.
ROUTE = Route([[0, -4], [3000, -4]], left=6.0, right=-6.0, lane_width=4.0, speed_limit=28.0)


def scene_of(world: highway_env.envs.HighwayEnv) -> Scene:
    def state(car: highway_env.vehicle.kinematics.Vehicle) -> list[float]:
        return [car.position[0], -car.position[1], -car.heading, car.speed]

    ego = np.array(state(world.vehicle))
    road = ROUTE.ahead(ego[0], ego[3])
    others = [
        RoadUser(k, *state(car), car.LENGTH, car.WIDTH)
        for k, car in enumerate(world.road.vehicles)
        if car is not world.vehicle
    ]
    return Scene(ego, CAR, road, fill_slots(ego, road, others))


def main(budget_ms: float = 5.0) -> None:
    config = {"action": {"type": "ContinuousAction"}, "policy_frequency": 5, "duration": 20}
    env = gymnasium.make("highway-fast-v0", config=config)
    env.reset(seed=0)
    planner, plans, is_over = Planner(budget_ms=budget_ms), [], False
    planner.prepare(scene_of(env.unwrapped))  # compiles, or loads from the cache
    while not is_over:
        plans.append(planner.plan(scene_of(env.unwrapped)))
        _, _, crashed, out_of_time, _ = env.step(plans[-1].control * [1, -1] / LIMITS)
        is_over = crashed or out_of_time
    metres = plans[-1].trajectory[0, 0] - plans[0].trajectory[0, 0]
    print(f"{metres:.0f} m in {len(plans)} steps, {'with a' if crashed else 'with no'} collision.")
    print(f"The slowest plan took {max(plan.elapsed_ms for plan in plans):.1f} ms.")
    print(f"{sum(plan.cut_short for plan in plans)} were cut short.")


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
