"""Parts of a user's own: plain ones, and ones with each kind of mistake."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from rakempc.envs import Kind
from rakempc.mpc import Branching, Futures, Hidden, Onsets, Tracks, fanned
from rakempc.mpc.predict.intent_predictor import IntentPredictor
from rakempc.solvers import Tree


def coasting(xp, scene, outlook, count):
    """(..., slots, count, steps, 4)"""
    x, y, heading, speed = xp.moveaxis(scene.users.state, -1, 0)[..., None, None]
    far = speed * outlook.times[..., None, None, :] * xp.ones_like(x).repeat(count, -2)
    parts = x + far * xp.cos(heading), y + far * xp.sin(heading), heading + 0 * far, speed + 0 * far
    return xp.stack(parts, -1)


@dataclass
class Coasting:
    count: int = 1
    total: float = 1.0
    nan_at: float = -1.0

    def start(self):
        return 0

    def predict(self, scene, step, outlook):
        states = jnp.where(step == self.nan_at, jnp.nan, coasting(jnp, scene, outlook, self.count))
        probability = jnp.full(states.shape[:2], self.total / self.count)
        return Futures.of(states, probability), step + 1


@dataclass
class BatchCoasting:
    count: int = 1
    total: float = 1.0
    nan_at: int = -1

    def start(self, scene):
        return []

    def predict_batch(self, scene, plans, outlook):
        states = coasting(np, scene, outlook, self.count)
        states[0] *= np.nan if len(plans) == self.nan_at else 1
        states[scene.users.kind == 0] = np.nan
        probability = np.full(states.shape[:3], self.total / self.count)
        return Futures.of(states, probability), [*plans, outlook.plan]


class Expecting:
    """Everybody coasts, but somebody may step into the road at x = 45."""

    def __init__(self, rate=0.1, fault=None):
        self.rate, self.fault = rate, fault

    def predict_batch(self, scene, memory, outlook):
        x, y, heading, speed = np.moveaxis(scene.users.state, -1, 0)[..., None, None]
        far = speed * outlook.times[:, None, None].repeat(2, 2)
        states = np.stack(np.broadcast_arrays(x + far, y, heading, speed), -1)
        return Futures.of(states, np.full(far.shape[:3], 0.5)), memory

    def onsets(self, scene, memory, outlook):
        begun = np.full((*scene.users.id.shape, 2), 0.5)
        steps = outlook.dt.shape[-1] - (self.fault == "short")
        return Onsets(begun, np.full((*begun.shape, steps), -1.0 * (self.fault == "negative")))

    def hidden(self, scene, memory, outlook):
        times, count = outlook.times[:, None], len(scene.ego)
        tracks = Tracks(*np.broadcast_arrays(45.0, 1.8 * times - 2.4, 0.0, 1.0, 1.8))
        size = np.full((count, 1, 2 - (self.fault == "small")), 0.5)
        hazard = np.where(outlook.plan[:, None, :-1, 0] < 38, self.rate, 0)
        return Hidden(np.full((count, 1), Kind.PEDESTRIAN), size, tracks, hazard)


class Failing(BatchCoasting):
    def __init__(self, after=5):
        self.after = after

    def predict_batch(self, scene, plans, outlook):
        futures, later = super().predict_batch(scene, plans, outlook)
        spoilt = futures.tracks.x * (np.nan if len(plans) >= self.after else 1)
        return futures._replace(tracks=futures.tracks._replace(x=spoilt)), later


class WithoutHazards(IntentPredictor):
    """Ours without its hazards, as is any heir that predicts for itself."""

    def predict(self, scene, memory, outlook):
        return super().predict(scene, memory, outlook)


class Repeated(IntentPredictor):
    """Ours, with every future three times."""

    def predict(self, scene, memory, outlook):
        futures, memory = super().predict(scene, memory, outlook)
        tracks, probability = jax.tree.map(lambda a: a.repeat(3, 1), futures)
        return Futures(tracks, probability / 3), memory


class Short(Coasting):
    def predict(self, scene, step, outlook):
        return Futures.of(coasting(jnp, scene, outlook, 1)[:, :, 1:], jnp.ones((8, 1))), step


class Forgetful(Coasting):
    def predict(self, scene, step, outlook):
        return super().predict(scene, step, outlook)[0]


class Hoarding(Coasting):
    def predict(self, scene, step, outlook):
        return super().predict(scene, step, outlook)[0], scene.ego


class Drifting(Coasting):
    def predict(self, scene, step, outlook):
        return super().predict(scene, step, outlook)[0], step + 0.5


class InNumpy(Coasting):
    def predict(self, scene, step, outlook):
        return Futures.of(coasting(np, scene, outlook, 1), np.ones((8, 1))), step


class Unbatched:
    def predict_batch(self, scene, memory, outlook):
        return Futures.of(coasting(np, scene, outlook, 1)[0], np.ones((8, 1))), None


@dataclass
class Halves:
    share: float = 0.5

    def tree(self, shape):
        return fanned(shape, {1.0: 2})

    def branch(self, scene, futures, prospects):
        probability = jnp.where(prospects.topology.stage < 4, 1, self.share)
        return Branching(probability, futures.by_slot[..., None].repeat(len(probability), -1))


class Stunted(Halves):
    def tree(self, shape):
        return Tree([-1, 0, 1])


@dataclass
class Slow:
    top: float = 9.0
    penalty: float | None = None
    nan_from: float = 1e9

    def prepare(self, scene, nodes):
        grace = jnp.maximum(scene.ego[3] - self.top - 4 * nodes.time, 0)
        return jnp.where(scene.ego[0] > self.nan_from, jnp.nan, grace)

    def constraint(self, x, grace):
        return x[3] - self.top - grace

    def control_constraint(self, x, u, grace):
        return -u.acceleration - 5


class VectorCost:
    def cost(self, x, data):
        return x**2


class Idle:
    def prepare(self, scene, nodes):
        return nodes.time


class ThreeStates:
    def step(self, x, u, step):
        return x[:3]


class Jittery(Coasting):
    """The native back end has no random keys."""

    def predict(self, scene, step, outlook):
        futures, later = super().predict(scene, step, outlook)
        jitter = 1e-3 * jax.random.normal(jax.random.key(step))
        return futures._replace(tracks=futures.tracks._replace(x=futures.tracks.x + jitter)), later
