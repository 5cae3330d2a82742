"""A conflict that may begin at any time on a straight road, and its optimum by dynamic programming.

A point car nears a zone. With some hazard, a blockage of the zone is announced, which then holds
for one of a few spans of time. Speeds and places lie on a lattice, so the optimum is exact. Every
policy is granted the best reaction once the blockage is announced: only how it hedges is judged.
"""

from dataclasses import dataclass
from functools import cache

import jax.numpy as jnp
import numpy as np
from scipy.ndimage import map_coordinates, uniform_filter1d

from rakempc.envs import Kind, Route, Scene, Vehicle
from rakempc.envs.batching import stack
from rakempc.envs.scene import empty_slots
from rakempc.mpc import Futures, Onsets

DT, DV, DS, FAR, PRICE = 0.2, 0.2, 0.04, 46, 2000.0
LATE = ((1.0, 2.2), (1.4, 2.8), (1.8, 3.4))
SOON = ((0.6, 2.0), (1.0, 2.6), (1.4, 3.4))


@dataclass(frozen=True)
class Situation:
    chance: float = 0.4  # that it is announced at all, at a gap that is uniform in `gaps`
    gaps: tuple = (2.0, 19.0)
    rate: float = 0.0  # or else a hazard per second, anywhere before the zone
    blocks: tuple = LATE  # from and until, in seconds after that
    limit: float = 13.0
    braking: float = 8.0
    zone: float = 5.0

    def calm(self, gap, speed, time, xp=np):
        """The probability that nothing is announced within that time."""

        def left(gap):
            share = (self.gaps[1] - gap) / (self.gaps[1] - self.gaps[0])
            return 1 - self.chance * xp.clip(share, 0, 1)

        return left(gap - time * speed) / left(gap) * xp.exp(-self.rate * time * (gap > 0))


SITUATIONS = {
    "crossing": Situation(),
    "close_kerb": Situation(blocks=SOON),
    "cut_in": Situation(0.35, (0.0, 4.5), 0.0, ((0.6, 5.0), (1.0, 5.0), (1.6, 5.0)), 5.0, zone=9.0),
    "any_time": Situation(0.0, rate=0.1),
    "rare": Situation(0.03, blocks=SOON),
    "wet": Situation(braking=5.0),
    "dart": Situation(0.1, (2.0, 12.0), blocks=((0.2, 1.4), (0.4, 2.0), (0.3, 1.7))),
    "reveal": Situation(0.4, (9.0, 10.0), blocks=((0.0, 4.0),) * 3),
}


class Lattice:
    """Tables of (speeds, places)."""

    def __init__(self, situation):
        self.situation = z = situation
        speeds, places = round(z.limit / DV) + 1, round((FAR + z.zone + 1) / DS)
        v, s = np.ogrid[:speeds, :places]
        self.next, self.running = np.minimum(s + v, places - 1), DT * (z.limit - DV * v) ** 2 / 2
        gap = FAR - DS * s
        self.free = self._settled(np.zeros((speeds, places)))
        inside, will_be = ((g < 0) & (g > -z.zone) for g in (gap, FAR - DS * self.next))
        reactions = []
        for block in z.blocks:
            value, ages = self.free, np.arange(round(block[1] / DT) + 2)
            holds = (ages > 0) & (ages * DT > block[0] - 1e-6) & (ages * DT < block[1] + 1e-6)
            for age in ages[-2::-1]:
                hit = will_be & holds[age + 1] & ~(inside & holds[age])
                value = self._earlier(value) + PRICE * hit
            # An onset falls anywhere within a step, so no policy can hop over a dilemma.
            reactions.append([uniform_filter1d(row, k | 1) for k, row in enumerate(value)])
        self.reaction = np.mean(reactions, 0)
        self.optimum = self._settled(self.free, 1 - z.calm(gap, DV * v, DT))

    def _settled(self, value, hazard=None):
        for _ in range(90):
            value = self._earlier(value, hazard)
        return value

    def _earlier(self, value, hazard=None):
        best, speeds = np.full(value.shape, np.inf), len(value)
        for a in range(-round(self.situation.braking), 3):
            rows = np.arange(max(0, -a), speeds - max(0, a))
            then = value[rows[:, None] + a, self.next[rows]]
            if hazard is not None:
                then += hazard[rows] * (self.reaction[rows[:, None] + a, self.next[rows]] - then)
            best[rows] = np.minimum(best[rows], then + 0.4 * DT * a**2)
        return best + self.running

    def at(self, table, gap, speed):
        return map_coordinates(table, [speed / DV, (FAR - gap) / DS], order=1, mode="nearest")

    def excess(self, policy):
        """By what share the policy's expected cost lies above the optimum, over 24 starts."""
        z = self.situation
        grid = np.meshgrid(
            z.limit - np.arange(4), (FAR if z.limit > 6 else 20) - 1.84 * np.arange(6)
        )
        speed, gap = (values.ravel() for values in grid)
        least, alive, total = self.at(self.optimum, gap, speed), np.ones(len(gap)), 0.0
        policy.reset(_scene(z, gap, speed))
        for _ in range(100):
            going = gap > -z.zone
            if not going.any():
                break
            asked = policy.act(_scene(z, gap, speed), going).control[:, 0]
            new = np.clip(speed + DT * asked, 0, z.limit)
            cost = DT * ((z.limit - speed) ** 2 / 2 + 0.4 * ((new - speed) / DT) ** 2)
            calm = z.calm(gap, speed, DT)
            gap, speed = gap - going * DT * speed, np.where(going, new, speed)
            total += going * alive * (cost + (1 - calm) * self.at(self.reaction, gap, speed))
            alive *= np.where(going, calm, 1)
        return (total + alive * self.at(self.optimum, gap, speed)).mean() / least.mean() - 1


def _scene(z, gaps, speeds):
    """The zone begins where the car's centre reaches x = 0."""
    car, users = Vehicle(max_braking=z.braking, max_acceleration=2.0), empty_slots()
    users.id[0], users.kind[0] = 1, Kind.PEDESTRIAN
    users.state[0], users.size[0] = (z.zone / 2, -50, 0, 0), (z.zone - car.length, 8)
    egos = np.c_[-gaps, 0 * gaps, 0 * gaps, speeds]
    roads = (_route(z.limit).ahead(100 + ego[0], ego[3]) for ego in egos)
    scenes = (Scene(ego, car, road, users) for ego, road in zip(egos, roads, strict=True))
    return Scene.of(stack([scene.observation() for scene in scenes]))


@cache
def _route(limit):
    """Too narrow to swerve on."""
    return Route([(-100, 0), (200, 0)], left=1.1, right=-1.1, speed_limit=limit)


class Told:
    """A predictor that knows the situation. Its futures are no blockage, and each of the three."""

    def __init__(self, situation):
        self.numbers = jnp.array([situation.chance, *situation.gaps, situation.rate]).tolist()
        self.blocks = np.array(situation.blocks).tolist()

    def predict(self, scene, memory, outlook):
        # It begins one step before it is announced, so `notice_time` is one step.
        age = outlook.times[None] - DT
        since, until = jnp.array([[99.0, 99.0], *self.blocks]).T[..., None]
        aside = -5 - 20 * jnp.clip(jnp.maximum(since - age, age - until), -0.25, 1)
        states = jnp.stack([scene.users.state[0, 0] + 0 * aside, aside, 0 * aside, 0 * aside], -1)
        odds = jnp.tile(jnp.array([1.0, 0, 0, 0]), (8, 1))
        return Futures.of(jnp.broadcast_to(states, (8, *states.shape)), odds), memory

    def onsets(self, scene, memory, outlook):
        chance, *gaps, rate = self.numbers
        gap, speed = -outlook.plan[:-1, 0], outlook.plan[:-1, 3]
        calm = Situation(chance, gaps, rate).calm(gap, speed, outlook.dt, jnp)
        hazard = jnp.array([0, 1, 1, 1])[:, None] / 3 * -jnp.log(calm)[None] / outlook.dt[None]
        begun = jnp.tile(jnp.array([1.0, 0, 0, 0]), (8, 1))
        return Onsets(begun, jnp.broadcast_to(hazard, (8, *hazard.shape)))
