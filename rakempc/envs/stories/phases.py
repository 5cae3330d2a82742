"""Begins each road user's next phase once its condition holds, or its hazard has added up."""

from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np

from rakempc.envs.geometry import boxes
from rakempc.envs.scene import Array
from rakempc.envs.stories.reactive import Ego
from rakempc.envs.stories.script import ScriptedUser

_ROUNDING = 1e-9  # of a time that is a sum of steps


class Phases:
    STATE = ("begun", "began_at", "hazard")  # each is (episodes, users)

    def __init__(self, casts: list[list[ScriptedUser]], shape: tuple[int, ...]) -> None:
        self.begun = np.zeros(shape, int)
        self.began_at, self.hazard = np.zeros((2, *shape))
        self.columns = {user.name: k for k, user in enumerate(casts[0])}
        members = defaultdict(list)
        for episode, cast in enumerate(casts):
            for column, user in enumerate(cast):
                if user.phases:
                    members[user.role].append((episode, column, user.phases))
        self.stages = []  # each phase of each role, with what its members drew for it
        for role, own in members.items():
            episodes, columns, drawn = zip(*own, strict=True)
            for k, phase in enumerate(role.phases):
                keys = phase.section.keys | {"threshold"} & drawn[0][k].keys()
                values = {key: np.array([d[k].get(key, np.nan) for d in drawn]) for key in keys}
                constants = np.array([d[k]["constants"] for d in drawn]).T
                who = np.array([episodes, columns])
                self.stages.append((k, phase.condition, who, values, constants))

    def advance(self, traffic: Any, time: Array, ego: Ego, dt: float) -> None:
        """`time` is each episode's. All conditions see the phases as they were before this step, so
        the order of the users in a file does not matter."""
        due = []
        for k, condition, members, values, constants in self.stages:
            if not len(rows := np.flatnonzero(self.begun[tuple(members)] == k)):
                continue
            who, holds = tuple(members[:, rows]), np.ones(len(rows), bool)
            if condition:
                lookup = partial(self._lookup, traffic, time, ego, who)
                holds &= condition.holds(lookup, constants[:, rows])
            if "threshold" in values:
                self.hazard[who] += holds * dt * values["hazard"][rows]
                holds &= self.hazard[who] > values["threshold"][rows]
            if holds.any():
                due.append((members, values, rows[holds]))
        for members, values, rows in due:
            who = tuple(members[:, rows])
            self.begun[who] += 1
            self.began_at[who], self.hazard[who] = time[who[0]], 0
            for key in values.keys() - {"hazard", "threshold"}:
                given = rows[~np.isnan(values[key][rows])]  # as one under an `if` may not be
                traffic.direct(tuple(members[:, given]), key, values[key][given])

    def _lookup(
        self, traffic: Any, time: Array, ego: Ego, who: Any, user: str | None, quantity: str
    ) -> Array:
        episode = who[0]
        if user is None:
            elapsed = time[episode] - (self.began_at[who] if quantity == "since" else 0)
            return np.rint(elapsed / _ROUNDING) / round(1 / _ROUNDING)
        if user == "ego" and quantity != "gap":
            return getattr(ego, quantity)[episode]
        other = who if user in ("self", "ego") else (episode, self.columns[user])
        if quantity == "gap":
            theirs = traffic.state[other], traffic.size[other]
            theirs = (ego.state[episode], ego.size[None]) if user == "ego" else theirs
            return boxes.gap(traffic.state[who], traffic.size[who], *theirs)
        if quantity in ("phase", "speed"):
            return self.begun[other] if quantity == "phase" else traffic.state[other][:, 3]
        on_the_road = getattr(traffic, quantity)[other]
        return np.where(
            traffic.ways.follows[other], on_the_road, traffic.state[other][:, "xy".index(quantity)]
        )
