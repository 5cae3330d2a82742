"""A story's `traffic`: fills stretches of lanes with reactive drivers, at a density."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from rakempc.envs.scene import MAX_USERS, Array, Kind, Vehicle
from rakempc.envs.stories.roles import VEHICLE_KEYS, Role, Vocabulary
from rakempc.envs.stories.script import LANE, ScriptedUser, Setup, StoryError, Uniform
from rakempc.envs.stories.sections import PLACE, Range, Section, mapping_at, refuse_misspelt, split
from rakempc.envs.traffic import following, streams

Streams = Callable[[list[str]], list[Uniform]]  # for each of these names
_DRAWN_AT_ONCE = 16
_KEYS: dict[str, Range] = {"density": (0, 200), "from": PLACE, "to": PLACE, "spread": (0, 1)}
_BEHIND, _AHEAD, _SPREAD = 100.0, 200.0, 0.5
_RAMP, _ONCOMING = "ramp", "oncoming"
_LEAST_GAP = 1.5
_END_OF_RAMP = 15.0  # metres of it that start empty
_CLEAR_TIME, _CLEAR_BRAKING = 0.6, 3.0  # nobody is put where a named user would have to brake more
_EGO = Vehicle()
_SCALARS = SimpleNamespace(maximum=max, minimum=min, sqrt=math.sqrt)  # ten times NumPy's speed


class FlowReader:
    def __init__(self, path: str, given: Any, words: Vocabulary) -> None:
        self.path, keys = path, mapping_at(path, given)
        refuse_misspelt(path, keys, [*_KEYS, "lanes", *VEHICLE_KEYS])
        lanes = keys.pop("lanes", None)
        self.lanes = lanes if isinstance(lanes, list | None) else [lanes]
        own, of_vehicles = split(path, keys, _KEYS)
        self.section = Section(path, f"{path}.", own, _KEYS, words.odds, words.names)
        self.section.require("density")
        self.role = Role(path, None, of_vehicles, words)

    def drawn(self, u: Uniform, truth: Mapping[str, Any], known: dict[str, float]) -> "Flow":
        return Flow(self, self.section.drawn(u, truth, known), known)

    def lanes_in(self, setup: Setup) -> list[int]:
        """As multiples of a lane's width."""
        forward = list(range(len(setup.lanes)))
        named = {str(lane): [lane] for lane in forward}
        if setup.oncoming_lanes:
            named[_ONCOMING] = [len(forward) + k for k in range(setup.oncoming_lanes)]
        if setup.ramp_end > -math.inf:
            named[_RAMP] = [-1]
        if self.lanes is None:
            return forward + named.get(_ONCOMING, [])
        if not self.lanes or any(str(lane) not in named for lane in self.lanes):
            choices = ", ".join(named)
            raise StoryError(f"{self.path}.lanes: must be some of {choices}, got {self.lanes}")
        return sorted({own for lane in self.lanes for own in named[str(lane)]})


class Flow(NamedTuple):
    """As drawn for one episode."""

    reader: FlowReader
    values: dict[str, float]
    known: dict[str, float]

    def stretch(self, setup: Setup, lane: int) -> tuple[float, float]:
        start = self.values.get("from", setup.ego[0] - _BEHIND)
        end = self.values.get("to", setup.ego[0] + _AHEAD)
        if not start < end:
            path = self.reader.path
            raise StoryError(
                f"{path}.to: must lie beyond `from`, but they can be {end:g} and {start:g}"
            )
        return start, min(end, setup.ramp_end - _END_OF_RAMP) if lane < 0 else end

    def vehicles(self, setup: Setup, lane: int, streams_of: Streams) -> list[ScriptedUser]:
        """In the order of x. Each is drawn from its own stream, the length of its gap too."""
        role, (start, end) = self.reader.role, self.stretch(setup, lane)
        count = max(round(self.values["density"] * (end - start) / 1000), 0)
        if count > MAX_USERS:
            raise _too_many(count)
        spread, users, shares = self.values.get("spread", _SPREAD), [], []
        names = [f"{role.path}[{lane}][{k}]" for k in range(count)]
        for k, (name, u) in enumerate(zip(names, streams_of(names), strict=True)):
            luck, place = -math.log(max(u(0, 1), 1e-3)), u(0, 1)
            drawn = role.one(name, u, setup.truth, self.known | {"index": k})
            users.append(user := role.cast(drawn, setup))
            user.speed = drawn.values.get("speed", user.desired_speed)
            shares.append(((0.1 + user.headway) * (1 - spread + spread * luck) + 1e-9, place))
        free = end - start - sum(user.length + _LEAST_GAP for user in users)
        if users and free < 0:
            raise StoryError(
                f"{role.path}.density: {self.values['density']:g} of these vehicles do not fit "
                "into a kilometre"
            )
        unit = free / sum(share for share, _ in shares) if users else 0
        # The last one's gap is shared between the two ends.
        x = start + (unit * math.prod(shares[-1]) if users else 0)
        for user, (share, _) in zip(users, shares, strict=True):
            user.x, user.y = x + (user.length + _LEAST_GAP) / 2, LANE * lane
            x += user.length + _LEAST_GAP + unit * share
        return users


def own_streams(episode_key: int, names: list[str]) -> list[Uniform]:
    def block(keys: Array, k: int) -> Array:
        steps = k * _DRAWN_AT_ONCE + np.arange(_DRAWN_AT_ONCE)
        return streams.uniform(keys[:, None], steps, streams.TRAITS).tolist()

    def stream(row: int) -> Uniform:
        shares = (share for k in itertools.count() for share in blocks(k)[row])
        return lambda low, high: low + (high - low) * next(shares)

    blocks = cache(partial(block, streams.keys_of(episode_key, names)))
    return [stream(row) for row in range(len(names))]


def populated(setup: Setup, streams_of: Streams) -> Setup:
    """With the vehicles of its flows after its named users."""
    by_lane, stretches = dict[int, list[ScriptedUser]](), list[tuple[int, float, float, str]]()
    for flow in setup.flows:
        for lane in flow.reader.lanes_in(setup):
            start, end = flow.stretch(setup, lane)
            for own, low, high, other in stretches:
                if own == lane and max(start, low) < min(end, high):
                    raise StoryError(f"{flow.reader.path}: fills a stretch that {other} fills too")
            stretches.append((lane, start, end, flow.reader.path))
            by_lane.setdefault(lane, []).extend(flow.vehicles(setup, lane, streams_of))
    if (count := len(setup.users) + sum(map(len, by_lane.values()))) > MAX_USERS:
        raise _too_many(count)
    x, y, _, speed = setup.ego
    named = [ScriptedUser(x, y, speed, length=_EGO.length, width=_EGO.width)]
    named += [user for user in setup.users if math.isnan(user.heading) or not setup.bends]
    users = list(setup.users)
    for lane, vehicles in by_lane.items():
        users += _fitted(vehicles, named, lane, -1 if lane >= len(setup.lanes) else 1, setup)
    return replace(setup, users=users)


def _fitted(
    vehicles: list[ScriptedUser], named: list[ScriptedUser], lane: int, direction: int, setup: Setup
) -> list[ScriptedUser]:
    """Leaves out those that are too near a named user, and slows each to what its gap allows."""
    there = [
        body
        for body in (_along_the_lane(user, direction) for user in named)
        if abs(body.y - LANE * lane) < (body.width + LANE) / 2 - 0.3
    ]

    def gap(behind: ScriptedUser, ahead: ScriptedUser) -> float:
        return direction * (ahead.x - behind.x) - (behind.length + ahead.length) / 2

    def is_clear(behind: ScriptedUser, ahead: ScriptedUser) -> bool:
        stopping = (behind.speed**2 - ahead.speed**2) / (2 * _CLEAR_BRAKING)
        room = _CLEAR_TIME * behind.speed + max(stopping, 0) if behind.speed > 0 else 0
        return gap(behind, ahead) > following.STANDSTILL_GAP + room

    if lane < 0:
        there.append(ScriptedUser(setup.ramp_end, 0, 0, length=0))
    kept, leader, fixed = [], None, set(map(id, there))
    for user in sorted([*there, *vehicles], key=lambda user: -direction * user.x):
        if id(user) not in fixed:
            if leader:
                if (room := gap(user, leader) - _LEAST_GAP) < -1e-9:
                    continue
                limits = user.reaction + 0.3, user.braking, leader.braking
                safe = following.safe_speed(room + _LEAST_GAP, leader.speed, *limits, _SCALARS)
                user.speed = min(user.speed, safe, max(room, 0) / (0.8 * user.headway + 1e-9))
            if there and not all(
                direction * (b.x - user.x) > 0 or is_clear(b, user) for b in there
            ):
                continue
            kept.append(user)
        leader = user
    return kept


def _along_the_lane(user: ScriptedUser, direction: int) -> ScriptedUser:
    """Its outline and speed as the traffic of a lane meets them."""
    turn = 0.0 if math.isnan(user.heading) else math.radians(user.heading)
    cos, sin = math.cos(turn), abs(math.sin(turn))
    speed = user.speed * (user.kind != Kind.STATIC) * (1 if user.reacts else direction * cos)
    length, width = (
        abs(cos) * user.length + sin * user.width,
        sin * user.length + abs(cos) * user.width,
    )
    return ScriptedUser(user.x, user.y, speed, length=length, width=width, braking=user.braking)


def _too_many(count: int) -> StoryError:
    return StoryError(
        f"traffic: there can be {count} road users or more, but a story may have {MAX_USERS}. "
        "Lower the density, or shorten the stretch with `from` and `to`"
    )
