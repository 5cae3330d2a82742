"""The fitted network as a Predictor."""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rakempc.envs.scene import USER_SLOTS, Kind, Scene
from rakempc.mpc.predict.interface import Futures, Hidden, Onsets, Outlook, Tracks
from rakempc.mpc.predict.learned import network, weights
from rakempc.mpc.predict.learned.features import HISTORY, features, relations, remembered, side_of
from rakempc.mpc.predict.occlusion import behind_parked
from rakempc.mpc.predict.onsets import edge_room, under_way_after
from rakempc.mpc.settings import FORECAST_TIME, MODES
from rakempc.solvers.backends.passes import each

_STANDING = 0.3  # m/s, below which one keeps its orientation
_FIRST = np.arange(MODES) == 0


class History(NamedTuple):
    id: Array  # (slots,)
    motion: Array  # (slots, HISTORY)
    begun: Array  # (slots, MODES)
    temper: Array


class LearnedPredictor:
    def __init__(self, path: str | Path) -> None:
        self.weights = weights.read(str(path))

    def start(self, slots: int = USER_SLOTS) -> History:
        widths = HISTORY, MODES, network.LAYERS["temper"][1]
        return History(jnp.full(slots, -1.0), *(jnp.zeros((slots, width)) for width in widths))

    def predict(self, scene: Scene, memory: History, outlook: Outlook) -> tuple[Futures, History]:
        users, ego = scene.users, scene.ego[None]
        same = users.id[:, None] == memory.id[None]
        before = memory.motion[same.argmax(1)]
        motion = remembered(before, users.state, scene.vehicle.dt, same.any(1), jnp)
        told = features(users.state, users.size, users.kind, motion, ego, jnp)

        def of_user(state: Array, side: Array, told: Array) -> Any:
            guess = network.guess(self.weights, told)
            moved = network.motion(guess.changes, state[3], outlook.times)
            begun = jnp.exp(guess.log_begun)
            hazard = self._hazard(state, side, begun, guess.temper, scene.ego, 0.0)
            odds = under_way_after(begun[None], FORECAST_TIME * hazard[None])[0]
            return _tracks(state, side, *moved), odds, begun, guess.temper

        def standing(state: Array) -> Any:
            still = np.zeros((MODES, 2, len(outlook.dt)))
            return (
                _tracks(state, 1.0, still, still),
                1.0 * _FIRST,
                1.0 * _FIRST,
                0 * memory.temper[0],
            )

        def of_slot(moves: Array, *row: Array) -> Any:
            return lax.cond(moves, lambda: of_user(*row), lambda: standing(row[0]))

        rows = _moves(scene), users.state, side_of(users.state, ego, jnp), told
        tracks, odds, begun, temper = each(of_slot, *rows)
        return Futures(tracks, odds), History(users.id, motion, begun, temper)

    def onsets(self, scene: Scene, memory: History, outlook: Outlook) -> Onsets:
        states, edge = scene.users.state, edge_room(scene, outlook.road, outlook.model)

        def of_user(state: Array, side: Array, begun: Array, temper: Array) -> tuple[Array, Array]:
            def hazard(ego: Array, time: Array) -> Array:
                return self._hazard(state, side, begun, temper, ego, time)

            # As the ego would be if it had edged towards this one, and as it is.
            towards = side * edge * jnp.stack([jnp.sin(state[2]), -jnp.cos(state[2])])
            egos = jnp.concatenate([scene.ego.at[:2].add(towards)[None], outlook.plan[:-1]])
            found = each(hazard, egos, jnp.append(0, outlook.times - outlook.dt))
            return found[1:].T, jnp.maximum(found[0] - found[1], 0)

        def of_slot(moves: Array, *row: Array) -> tuple[Array, Array]:
            nothing = jnp.zeros((MODES, len(outlook.dt))), jnp.zeros(MODES)
            return lax.cond(moves, lambda: of_user(*row), lambda: nothing)

        rows = states, side_of(states, scene.ego[None], jnp), memory.begun, memory.temper
        return Onsets(memory.begun, *each(of_slot, _moves(scene), *rows))

    def hidden(self, scene: Scene, memory: History, outlook: Outlook) -> Hidden:
        """By our rule, as recordings hold too few to learn it from."""
        return behind_parked(scene, outlook)

    def _hazard(
        self, state: Array, side: Array, begun: Array, temper: Array, ego: Array, time: Any
    ) -> Array:
        found = network.hazard(self.weights, temper, relations(state, side, ego, time, jnp))
        return jnp.append(0, begun[0] * found)


def _moves(scene: Scene) -> Array:
    return (scene.users.kind != Kind.EMPTY) & (scene.users.kind != Kind.STATIC)


def _tracks(state: Array, side: Any, moved: Any, velocity: Any) -> Tracks:
    x, y, heading, _ = state
    cos, sin = jnp.cos(heading), jnp.sin(heading)

    def in_world(vectors: Array) -> tuple[Array, Array]:
        along, across = vectors[:, 0], side * vectors[:, 1]
        return cos * along - sin * across, sin * along + cos * across

    (dx, dy), (vx, vy) = jax.tree.map(in_world, (moved, velocity))
    speed = jnp.sqrt(vx**2 + vy**2 + 1e-12)
    stands = speed < _STANDING
    facing = jnp.where(stands, cos, vx / speed), jnp.where(stands, sin, vy / speed)
    return Tracks(x + dx, y + dy, *facing, speed)
