"""Stories as gymnasium environments: a vector env, and a single env that wraps it."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from pkgutil import resolve_name
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils.seeding import np_random
from gymnasium.vector import AutoresetMode

from rakempc.envs import scene
from rakempc.envs.batching import Episodes, Seeds, chosen_for_reset, episode_seeds, member
from rakempc.envs.geometry import boxes
from rakempc.envs.motion import bicycle
from rakempc.envs.motion.delay import Delay
from rakempc.envs.scene import USER_SLOTS, Array, Kind, Road, Scene, Users, Vehicle
from rakempc.envs.stories import choice, reactive, sight
from rakempc.envs.stories.catalogue import draw, story_of
from rakempc.envs.stories.course import course_of
from rakempc.envs.stories.flows import own_streams, populated
from rakempc.envs.stories.perception import of_slots, users_in
from rakempc.envs.stories.proposal import Proposal
from rakempc.envs.stories.script import LANE
from rakempc.envs.stories.surface import own_lane, road_shapes
from rakempc.envs.stories.traffic import Traffic
from rakempc.envs.traffic import streams
from rakempc.envs.traffic.occupancy import NOBODY
from rakempc.envs.view.render import render
from rakempc.envs.view.sights import Shape

# Standard deviations of the observed x, y, heading and speed of other road users, at noise = 1.
NOISE = np.array([0.05, 0.05, 0.005, 0.05])  # of an observed x, y, heading and speed
_COLLISION_REWARD = -100.0
_RAMP_TIP = 2.0  # metres that are paved beyond its end
_IN_SIGHT, _OVERSPEED = 100.0, 10.0
_NO_USERS = Users(*[0.0] * len(Users._fields))


class TrafficVectorEnv(Episodes):
    """Episodes in lockstep. One that has ended keeps its flags until the next reset.

    `reset(options={"truth": {...}})` fixes hidden facts instead of drawing them, and a
    `"reset_mask"` resets only some episodes.
    """

    metadata = {  # noqa: RUF012
        "render_modes": ["rgb_array"],
        "render_fps": 5,
        "autoreset_mode": AutoresetMode.DISABLED,
    }
    traffic: Traffic
    ego: Array
    errors: Array  # of a small story, for all its steps
    slots: Array  # (episodes, slots): the user in each, or NOBODY
    step_count: Array
    collided: Array
    off_road: Array
    bad_starts: Array  # (2, episodes): in a collision, and off the road

    def __init__(
        self,
        num_envs: int = 1,
        story: Any = "cut_in",
        duration: float = 8.0,
        noise: float = 1.0,
        render_mode: str | None = None,
        tilts: Sequence[Any] | None = None,
        delay: float = 0.0,
        seen_users: int = USER_SLOTS,
        resolve: Callable[[str], Any] = resolve_name,
    ) -> None:
        """`story` is the name of one of ours, the path of a file, or what such a file holds. With
        `tilts` it is drawn from that proposal, and `info` has each episode's `weight`. `resolve`
        finds the drivers that it names."""
        self.num_envs, self.resolve = num_envs, resolve
        self.seen_users = scene.checked_slots(seen_users)
        self.story, self.script = story, story_of(story)
        self.proposal = None if tilts is None else Proposal(self.script, tilts)
        self.weights = np.ones(num_envs)
        self.noise = noise
        self.render_mode = render_mode
        self.vehicle = Vehicle(delay=delay)
        self.size = np.array([self.vehicle.length, self.vehicle.width])
        self.delay = Delay(self.vehicle, (num_envs,))
        self.steps = self.most_steps = max(round(duration / self.vehicle.dt), 1)
        self.single_action_space = scene.action_space(self.vehicle)
        self.generators: list[Any] = [None] * num_envs
        self.setups: list[Any] = [None] * num_envs
        self.keys: list[Any] = [None] * num_envs  # of each user's random stream

    @cached_property
    def single_observation_space(self) -> gymnasium.Space[Any]:  # type: ignore[override]
        return scene.observation_space(self.seen_users)

    def reset(
        self, *, seed: Seeds = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        seeds, count = episode_seeds(seed, self.num_envs), self.num_envs
        chosen, options = chosen_for_reset(options, count, all(self.setups))
        self.delay.restart(chosen)
        noise = []
        for k in chosen:
            if seeds[k] is not None or self.generators[k] is None:
                self.generators[k] = np_random(seeds[k])[0]
            self._draw(k, (options or {}).get("truth", {}))
            noise.append(self._draw_the_rest(k))
        setups = self.setups
        self.course = course_of(setups[0].bends)
        self.oncoming, self.shoulder = LANE * setups[0].oncoming_lanes, setups[0].shoulder
        self.all_fit = len(setups[0].users) <= self.seen_users and not setups[0].flows
        traffic = self._traffic()
        ego, self.grip, self.ramp_end, self.speed_limit = (
            np.array([getattr(setup, name) for setup in setups], float)
            for name in ("ego", "grip", "ramp_end", "speed_limit")
        )
        self.start = ego[:, 0].copy()
        x, y, heading = self.course.world(ego[:, 0], ego[:, 1])
        ego = np.stack([x, y, ego[:, 2] + heading, ego[:, 3]], 1)
        errors, ends = np.zeros((count, *noise[0].shape)), np.zeros((2, count), bool)
        errors[chosen], clock = self.noise * NOISE * np.stack(noise), np.zeros(count, int)
        slots = np.full((count, self.seen_users), NOBODY)
        if len(rest := np.setdiff1d(np.arange(count), chosen, assume_unique=True)):
            traffic.go_on_as(self.traffic, rest)
            fresh = ego, errors, clock, slots, *ends
            old = self.ego, self.errors, self.step_count, self.slots, self.collided, self.off_road
            for new, running in zip(fresh, old, strict=True):
                new[rest] = running[rest]
        self.traffic, self.ego, self.errors, self.step_count = traffic, ego, errors, clock
        self.lanes, (self.collided, self.off_road) = np.array(setups[0].lanes), ends
        self.truth = {name: np.array([s.truth[name] for s in setups]) for name in setups[0].truth}
        flags = np.array([self.touched().any(1), self._is_off_road()])
        if len(rest):
            flags[:, rest] = self.bad_starts[:, rest]
        self.bad_starts = flags
        self.slots = slots
        self._fix_what_lasts()
        self._look(chosen)
        return self._observe()

    def step(self, actions: Array) -> tuple[Any, Array, Array, Array, dict[str, Any]]:
        running = ~(self.collided | self.off_road)
        actions = self.delay.arriving(actions)
        self.traffic.step(self.step_count[:, None] * self.vehicle.dt, self.ego, self.vehicle)
        moved = bicycle.drive(self.ego, actions, self.vehicle, self.grip)
        self.ego, before = np.where(running[:, None], moved, self.ego), self.place[0]
        self.step_count += 1
        self._look(slice(None))
        hit = self.touched().any(1)
        self.collided = self.collided | (running & hit)
        self.off_road = self.off_road | self._is_off_road()
        observation, info = self._observe()
        reward = running * (self.place[0] - before) + _COLLISION_REWARD * (running & hit)
        truncated = self.step_count >= self.steps
        return observation, reward, self.collided | self.off_road, truncated, info

    def touched(self) -> Array:
        """(episodes, users): whom the ego overlaps."""
        traffic, ego = self.traffic, self.ego[:, None]
        # Most who are near are in the next lane, which one test of the ego's sides shows.
        along, across = boxes.in_frame(ego, traffic.state[..., 0], traffic.state[..., 1])
        length, width = traffic.script.length, traffic.script.width
        swing = length * np.minimum(abs(traffic.state[..., 2] - ego[..., 2]), 1)
        hit = (2 * abs(across) < self.size[1] + width + swing) & (traffic.script.kind != Kind.EMPTY)
        hit &= 2 * abs(along) < self.size[0] + length + width
        if hit.any():
            theirs = traffic.state[hit], traffic.size[hit]
            hit[hit] = boxes.overlap(self.ego[hit.nonzero()[0]], self.size, *theirs)
        return hit

    def render(self) -> tuple[Array, ...] | None:
        if self.render_mode is None:
            return None
        observation, users = self._observe()[0], self.everyone()
        return tuple(
            render(Scene.of(member(observation, k)), self.shapes(k), users[k])
            for k in range(self.num_envs)
        )

    def shapes(self, episode: int) -> list[Shape]:
        """The map, as far as anybody could get."""
        setup, script, ways = self.setups[episode], self.traffic.script, self.traffic.ways
        fastest = max(setup.speed_limit, setup.ego[3]) + _OVERSPEED
        reach = _IN_SIGHT * math.ceil(fastest * self.steps * self.vehicle.dt / _IN_SIGHT + 1)
        start = _IN_SIGHT * round(setup.ego[0] / _IN_SIGHT)
        widths = len(setup.lanes), setup.oncoming_lanes, setup.shoulder
        x = script.x[episode][ways.follows[episode]]
        way = self.traffic.direction[episode] * np.fmax(script.speed, script.desired_speed)[episode]
        places = np.r_[start, x, x + way[ways.follows[episode]] * self.steps * self.vehicle.dt]
        first, last = _IN_SIGHT * np.rint(np.r_[places.min(), places.max()] / _IN_SIGHT)
        ends = (
            setup.ramp_end + _RAMP_TIP,
            min(start - 2 * _IN_SIGHT, first - _IN_SIGHT),
            max(start + reach, last + _IN_SIGHT),
        )
        apart = np.flatnonzero(~ways.follows[episode] & (script.kind[episode] == Kind.VEHICLE))
        offsets = np.rint([0, *script.y[episode][ways.follows[episode]]]).tolist()
        return road_shapes(setup.bends, *widths, *ends, (min(offsets), max(offsets))) + [
            own_lane(ways.angle[episode, k], script.x[episode, k], script.y[episode, k], reach)
            for k in apart
        ]

    def everyone(self) -> Array:
        """(episodes, users, USER_FIELDS), seen or not. Rows of the kind EMPTY are padding."""
        traffic, kind = self.traffic, self.traffic.script.kind[..., None]
        ids = np.broadcast_to(np.arange(1, kind.shape[1] + 1)[:, None], kind.shape)
        return np.concatenate([ids, kind, traffic.state, traffic.size], axis=-1)

    def unhidden(self, seen: Scene) -> Scene:
        """For the oracle: the Scene as if nobody were hidden, and without noise."""
        slots = self._slots_of_all()
        return seen._replace(users=self._users(slots, np.zeros((*slots.shape, 4))))

    def foresee(self, times: Array, plan: Array) -> Array:
        """For the oracle: (episodes, slots, times, 4) states, if the ego follows the `plan`, which
        holds its states now and at those times."""
        clock = self.vehicle.dt * np.arange(np.ceil(times[-1] / self.vehicle.dt) + 1)
        egos = _resampled(np.append(0, times), plan.swapaxes(0, 1), clock[:-1])
        egos[0] = self.ego
        states = self.traffic.foreseen(
            self.step_count[:, None] * self.vehicle.dt, egos, self.vehicle
        )
        states = np.moveaxis(of_slots(np.moveaxis(states, 0, 2), self._slots_of_all()), 2, 0)
        states[..., 2] = np.unwrap(states[..., 2], axis=0)
        return _resampled(clock, states, times).transpose(1, 2, 0, 3)

    def _draw(self, k: int, truth: dict[str, Any]) -> None:
        if self.proposal is None:
            self.setups[k] = draw(self.script, self.generators[k], truth)
        elif truth:
            raise ValueError("a truth cannot be fixed in a story that is drawn from a proposal")
        else:
            self.setups[k], self.weights[k] = self.proposal.draw(self.generators[k])

    def _draw_the_rest(self, k: int) -> Array:
        """Returns a small story's noise. Any other gets its traffic and its users' streams."""
        setup, generator = self.setups[k], self.generators[k]
        self.is_small = setup.is_small
        if self.is_small:
            return generator.normal(size=(self.steps + 1, len(setup.users), 4))
        # Not from the generator itself, so that it does not depend on how much the story drew.
        key = int(generator.spawn(1)[0].integers(2**63))
        self.setups[k] = populated(setup, partial(own_streams, key))
        names = (user.name or str(n) for n, user in enumerate(self.setups[k].users))
        self.keys[k] = streams.keys_of(key, names)
        return np.zeros((0, 0, 4))

    def _traffic(self) -> Traffic:
        casts = [setup.users for setup in self.setups]
        if self.is_small:
            return Traffic(casts, self.course)
        keys = np.zeros((self.num_envs, max(map(len, casts))), np.uint64)
        for row, own in zip(keys, self.keys, strict=True):
            row[: len(own)] = own
        return Traffic(casts, self.course, reactive.lanes_of(self.setups), keys, self.resolve)

    def _is_off_road(self) -> Array:
        if self.course.is_straight:  # mostly all are so far inside that no corner need be found
            reach = (self.size[0] * abs(self.ego[:, 2]) + self.size[1] - LANE) / 2 - boxes.OVERHANG
            y, left = self.ego[:, 1], self.lanes[-1] + self.oncoming
            if (np.maximum(y - left, -y) + reach < self.shoulder - 1e-6).all():
                return np.zeros(self.num_envs, bool)
        x, y, _ = self.course.local(*boxes.corners(self.ego, self.size).transpose(2, 0, 1))
        left, right = self._edges(x)
        return (np.maximum(y - left, right - y) > boxes.OVERHANG).any(1)

    def _edges(self, x: Array) -> tuple[Array, Array]:
        on_ramp = x < self.ramp_end[:, None] + _RAMP_TIP
        left = self.lanes[-1] + LANE / 2 + self.oncoming + self.shoulder
        return np.full(x.shape, left), -LANE / 2 - self.shoulder - LANE * on_ramp

    def _fix_what_lasts(self) -> None:
        """The parts of the observation that no step changes."""
        spacing, self.distances = scene.road_distances(self.speed_limit)
        road = Road(None, None, None, None, None, None, spacing, np.full(self.num_envs, LANE))
        users = np.arange(self.seen_users)[None].repeat(self.num_envs, 0)
        self.in_order = np.where(users < self.traffic.x.shape[1], users, NOBODY)
        self.scene = Scene(self.ego, self.vehicle, road, None).whole()  # type: ignore[arg-type]

    def _look(self, moved: Array) -> None:
        """Finds the road ahead, and for the episodes that `moved` who is in each slot."""
        self.place = self.course.local(self.ego[:, 0], self.ego[:, 1])[:2]
        s, traffic = self.place[0][:, None] + self.distances, self.traffic
        (left, right), (x, y, heading) = self._edges(s), self.course.world(s, 0 * s)
        self.road = self.scene.road._replace(
            centre=np.stack([x, y], -1),
            heading=heading,
            left=left,
            right=right,
            oncoming=left - (self.oncoming + self.shoulder),
            speed=self.course.speed(s, self.speed_limit[:, None]),
        )
        if not self.all_fit:
            self.unimportance = choice.unimportance(traffic, self.ego, self.place, self.road)
            self.slots[moved] = choice.chosen(self.unimportance, self.slots, traffic, self.ego)[
                moved
            ]
            return
        self.slots = self.in_order.copy()
        if (blocks_view := traffic.script.blocks_view > 0).any():
            hidden = sight.hidden(self.ego, traffic.state, traffic.size, blocks_view)
            self.slots[:, : hidden.shape[1]][hidden] = NOBODY

    def _slots_of_all(self) -> Array:
        """As they would be if nobody were hidden."""
        if not self.all_fit:
            return choice.chosen(self.unimportance, self.slots, self.traffic, None)
        return self.in_order

    def _observe(self) -> tuple[Any, dict[str, Any]]:
        traffic, slots = self.traffic, self.slots
        if self.is_small:
            step = np.minimum(self.step_count, self.steps)
            errors = of_slots(self.errors[np.arange(self.num_envs), step], slots)
        else:
            errors = streams.noise(of_slots(traffic.keys, slots), self.step_count[:, None])
            errors *= self.noise * NOISE
        info = {
            "collided": self.collided,
            "off_road": self.off_road,
            "starts_in_collision": self.bad_starts[0],
            "starts_off_road": self.bad_starts[1],
            "progress": self.place[0] - self.start,
            "true_states": of_slots(traffic.state, self._slots_of_all() if self.all_fit else slots),
            "truth": self.truth,
        }
        if self.proposal:
            info["weight"] = self.weights.copy()
        # The road's samples and the users are new, and need not be copied as the rest is.
        lasting = self.road._replace(**dict.fromkeys(Road._fields[:6], 0.0))
        observation = Scene(self.ego, self.scene.vehicle, lasting, _NO_USERS).observation()
        observation["road"] |= dict(zip(Road._fields[:6], self.road, strict=False))
        observation["users"] = self._users(slots, errors)._asdict()
        return observation, info

    def _users(self, slots: Array, errors: Array) -> Users:
        return users_in(self.traffic, slots, errors, len(self.lanes), self.setups[0].oncoming_lanes)


def _resampled(times: Array, values: Array, at: Array) -> Array:
    """Linear interpolation along the first axis."""
    place = np.interp(at, times, np.arange(len(times)))
    index = np.minimum(place.astype(int), len(times) - 2)
    share = (place - index).reshape(-1, *[1] * (values.ndim - 1))
    return values[index] + share * (values[index + 1] - values[index])


class TrafficEnv(gymnasium.Env[Any, Array]):
    """One episode of a story. The action is (acceleration, steering angle)."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 5}  # noqa: RUF012

    def __init__(self, render_mode: str | None = None, **options: Any) -> None:
        self.batch = TrafficVectorEnv(1, render_mode=render_mode, **options)
        self.render_mode = render_mode
        self.observation_space = self.batch.single_observation_space
        self.action_space, self.most_steps = self.batch.single_action_space, self.batch.steps

    def show(self, seen_users: int) -> None:
        """From the next reset on, a Scene holds that many road users."""
        self.batch.seen_users = scene.checked_slots(seen_users)
        self.observation_space = scene.observation_space(seen_users)

    def everyone(self) -> Array:
        return self.batch.everyone()[0]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.batch.generators = [self.np_random]
        observation, info = self.batch.reset(options=options)
        return member(observation, 0), member(info, 0)

    def step(self, action: Array) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, reward, ended, cut, info = self.batch.step(np.asarray(action)[None])
        return (
            member(observation, 0),
            float(reward[0]),
            bool(ended[0]),
            bool(cut[0]),
            member(info, 0),
        )

    def render(self) -> Any:
        frames = self.batch.render()
        return frames and frames[0]
