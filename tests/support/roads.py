"""Plays stories without a policy, and finds overlaps with no help from the traffic model."""

import numpy as np
import shapely

from rakempc.envs import Kind
from rakempc.envs.geometry import boxes
from rakempc.envs.stories.simulator import TrafficVectorEnv
from rakempc.mpc import Decision

AWAY = {"x": -3000, "speed": 0}  # an ego that nobody meets


def story(road=None, ego=AWAY, **parts):
    return {"road": {"speed_limit": 15} | (road or {}), "ego": ego, **parts}


def worlds(document, seconds, count=1, control=(0, 0), seed=0, truth=None, **options):
    """(steps + 1, episodes, users, USER_FIELDS)"""
    env = TrafficVectorEnv(count, document, seconds, **options)
    env.reset(seed=seed, options={"truth": truth or {}})
    found = [env.everyone()]
    for _ in range(env.steps):
        env.step(np.tile(control, (count, 1)))
        found.append(env.everyone())
    return np.array(found)


def overlapping(world):
    """The episodes of one step in which two road users' outlines meet."""
    episode, user = np.nonzero(world[..., 1] != Kind.EMPTY)
    rows = world[episode, user]
    corners = boxes.corners(rows[:, 2:6], rows[:, 6:]) + 1e4 * np.c_[0 * episode, episode][:, None]
    outlines = shapely.polygons(corners)
    one, other = shapely.STRtree(outlines).query(outlines, "intersects")
    return set(episode[one[one != other]].tolist())


class Weaver:
    """Changes sides at random times, and counts its steps."""

    def __init__(self, rng, reach=1.0):
        self.rng, self.y, self.steps = rng, reach, 0

    def drive(self, view):
        self.steps += 1
        self.y *= -1 if self.rng.random() < 0.1 else 1
        return 0.01 * self.steps, self.y


class Mirror:
    """Keeps beside the ego."""

    def drive(self, view):
        return view.ego.x - view.me.x + 2 * (view.ego.speed - view.me.speed), view.me.y


class Lost:
    def drive(self, view):
        return np.nan, 0


class Coast:
    """A policy."""

    def reset(self, scene):
        pass

    def act(self, scene, active):
        return Decision(np.zeros((len(active), 2)))


def end_of(name):
    """For a few seeds: the sum of all road users' states, after an ego that weaves."""
    env = TrafficVectorEnv(6, name, 12)
    env.reset(seed=0)
    for step in range(env.steps):
        observation = env.step(np.tile([np.cos(step) - 0.5, 0.02 * np.cos(step / 4)], (6, 1)))[0]
    world = env.everyone()
    noise = env.reset(seed=0)[0]["users"]["state"].sum((1, 2))
    return np.c_[observation["ego"], (world[..., 2:6] * (world[..., 1:2] > 0)).sum(1), noise]
