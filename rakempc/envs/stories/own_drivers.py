"""Road users whose drivers are written in Python."""

import copy
import inspect
import json
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rakempc.envs.scene import Array, Kind
from rakempc.envs.stories.script import ScriptedUser, StoryError
from rakempc.envs.traffic import Bodies, Body, Move, View

_BODY = np.dtype([(name, float) for name in Body._fields])


class OwnDrivers:
    def __init__(
        self, casts: list[list[ScriptedUser]], keys: Array, resolve: Callable[[str], Any]
    ) -> None:
        self.roles, self.instances = dict[tuple[int, int], Any](), dict[tuple[int, int], Any]()
        for episode, cast in enumerate(casts):
            for column, user in enumerate(cast):
                if (role := user.role) and role.is_in_python:
                    who = episode, column
                    self.roles[who], self.instances[who] = role, _built(role, keys[who], resolve)

    def copy(self) -> "OwnDrivers":
        other = copy.copy(self)
        other.instances = copy.deepcopy(self.instances)
        return other

    def go_on_as(self, other: "OwnDrivers", episodes: Array) -> None:
        self.instances |= {who: own for who, own in other.instances.items() if who[0] in episodes}

    def drive(
        self, bodies: Bodies, time: Array, dt: float, phase: Array, moves: tuple[Array, Array]
    ) -> None:
        """Replaces the suggested `moves`, which are accelerations and offsets."""
        fields = (
            bodies.x,
            bodies.y,
            bodies.vx,
            bodies.vy,
            2 * bodies.half_length,
            2 * bodies.half_width,
        )
        rows = np.stack(fields, -1).reshape(len(time), -1, len(fields))
        is_there = (bodies.kind != Kind.EMPTY).reshape(len(time), -1)
        for who, driver in self.instances.items():
            episode, column = who
            is_other = is_there[episode].copy()
            is_other[[column, -1]] = False
            view = View(
                float(time[episode]),
                dt,
                Body(*rows[episode, column].tolist()),
                Body(*rows[episode, -1].tolist()),
                rows[episode, is_other].view(_BODY)[:, 0].view(np.recarray),
                int(phase[who]),
                Move(*(float(part[who]) for part in moves)),
            )
            moves[0][who], moves[1][who] = _move_of(self.roles[who], driver, view)


def _built(role: Any, key: Any, resolve: Callable[[str], Any]) -> Any:
    try:
        target, options = resolve(role.driver), json.loads(role.options)
        if "rng" in inspect.signature(target).parameters:
            options["rng"] = np.random.default_rng(int(key))
        driver = target(**options)
    except Exception as error:  # the user's code
        raise _blame(role, f"cannot be built: {type(error).__name__}: {error}") from error
    if not callable(getattr(driver, "drive", None)):
        raise _blame(role, "has no method `drive`")
    return driver


def _move_of(role: Any, driver: Any, view: View) -> Move:
    try:
        answer = driver.drive(view)
    except Exception as error:  # the user's code
        raise _blame(role, f"raised {type(error).__name__}: {error}") from error
    try:
        move = Move(*map(float, answer))
    except (TypeError, ValueError):
        move = Move(math.nan, math.nan)
    if not math.isfinite(sum(move)):
        raise _blame(role, f"must return a Move of two finite numbers, got {str(answer)[:60]}")
    return move


def _blame(role: Any, cause: str) -> StoryError:
    return StoryError(f"{role.path}.driver: {role.driver} {cause}".splitlines()[0])
