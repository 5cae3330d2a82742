"""Envs that have nothing to do with cars, with policies and metrics for them."""

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete, Text
from gymnasium.vector import SyncVectorEnv

from rakempc.mpc import Decision, RecedingHorizon
from rakempc.solvers import Problem, fan


class Drift(gymnasium.Env):
    """A level that is pushed up or down at random. It terminates beyond 2, and reuses its array."""

    observation_space = Box(-np.inf, np.inf, (1,), float)
    action_space = Box(-1, 1, (1,), np.float32)

    def __init__(self, length=12, breaks=(), push=0.6):
        self.length, self.breaks, self.push = length, breaks, push

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.time, self.is_broken = self.np_random.normal(size=1), 0, seed in self.breaks
        return self.x, {}

    def step(self, action):
        assert self.action_space.contains(action)
        if self.is_broken and self.time == 1:
            raise RuntimeError("the <b>valve</b> stuck")
        self.x += action + self.np_random.choice([-self.push, self.push])
        self.time += 1
        reward = -(self.x[0] ** 2) - 0.1 * float(action[0]) ** 2
        return self.x, reward, bool(abs(self.x[0]) > 2), self.time == self.length, {}


class Nested(gymnasium.Env):
    observation_space = Dict(level=Box(-9, 9, (2, 2)), mode=Discrete(3, start=-1))
    action_space = Dict(flow=Box(-1, 1, (2,)), gear=Discrete(2, start=1))

    def reset(self, *, seed=None, options=None):
        return {"level": np.arange(4.0).reshape(2, 2), "mode": -1}, {}

    def step(self, action):
        assert self.action_space.contains(action)
        seen = {"level": np.full((2, 2), action["flow"].sum()), "mode": action["gear"] - 1}
        return seen, action["gear"], False, False, {}


class Changed(gymnasium.Wrapper):
    def __init__(self, fault):
        super().__init__(Drift())
        self.fault = fault
        if fault == "text":
            self.observation_space = Text(5)
        if fault == "shape":
            self.observation_space = Box(-1, 1, (3,))

    def step(self, action):
        result = super().step(action)
        return result[1:] if self.fault == "old" else (result[0], np.nan, *result[2:])


def vector(count=3, mode="NextStep"):
    return SyncVectorEnv([Drift] * count, autoreset_mode=mode)


def by_name():
    return "Pendulum-v1"


def broken():
    raise OSError("no licence")


def shared():
    return _SHARED


_SHARED = Drift()


class Gain:
    def __init__(self, gain=0.5, most=1.0):
        self.gain, self.most = gain, most

    def reset(self, seen):
        pass

    def act(self, seen, active):
        return Decision(np.clip(-self.gain * seen[:, :1], -self.most, self.most))


class Choosy(Gain):
    """It refuses some gains at once, and fails on others only in its episodes."""

    def __init__(self, gain=0.05):
        if 0.2 < gain < 0.4 or gain > 0.95:
            raise ValueError("that gain is unstable")
        super().__init__(gain)

    def reset(self, seen):
        self.steps = 0

    def act(self, seen, active):
        self.steps += 1
        if 0.4 <= self.gain < 0.6 and self.steps > 1:
            raise RuntimeError("it rings")
        return super().act(seen, active)


class Constant:
    def __init__(self, action):
        self.action = action

    def reset(self, seen):
        pass

    def act(self, seen, active):
        return Decision(np.array([self.action] * len(active)))


class Balance(Gain):
    """For CartPole."""

    def act(self, seen, active):
        return Decision(seen[:, 2] > 0)


def planner(effort=0.1, most=1.0, controls=1, rows=0, switch=False):
    tree, probability, push = fan([0.6, -0.6], 2, 2)
    problem = Problem(
        tree,
        controls,
        dynamics=lambda x, u, p: x + u[0] + p["push"],
        node_cost=lambda x, p: x[0] ** 2,
        control_cost=lambda x, u, p: p["effort"] * u @ u,
        control_bounds=(-most, most),
        rescale=False,
    )
    params = {"push": push[rows:], "effort": np.full(tree.size, effort)}
    action = (lambda u: int(u[0] > 0)) if switch else None
    return RecedingHorizon(problem, lambda seen: (seen[:1], params, probability), action=action)


def peak(steps):
    return abs(steps["observation"][:, 0]).max()


def escapes(steps):
    return steps["terminated"][-1]


def top_speed(steps):
    return steps["speed"].max()


def picky(steps):
    return 1 / int(steps["seed"][0] % 2 == 0)


def always_fails(steps):
    raise ValueError("no good")


def every_reward(steps):
    return steps["reward"]
