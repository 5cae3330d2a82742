"""What the controller makes of hazards and of road users who may be hidden."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rakempc.envs.scene import Array, Kind, Scene
from rakempc.mpc.frames import RoadTable
from rakempc.mpc.predict import checks
from rakempc.mpc.predict.interface import Forecast, Futures, Hidden, Onsets, Outlook, Tracks
from rakempc.mpc.settings import Model
from rakempc.mpc.slots import by_track, each_track, ramp

_NOWHERE = 1e3  # metres away, where a hidden road user is for as long as it is not there
_SLACK = 0.07  # for the observation's noise


def as_planned_for(
    scene: Scene, forecast: Forecast, outlook: Outlook, has_comb: bool
) -> tuple[Scene, Futures, Onsets | None, Array]:
    """With the hidden road users in the Scene, and also whether the forecast is sound. A comb's
    trunk plans for what is under way, and any other tree for what soon may be."""
    futures, is_sound = checks.vetted(scene, forecast.futures)
    if forecast.onsets is None and forecast.hidden is None:
        return scene, futures, None, is_sound
    onsets, has_hazards = checks.vetted_onsets(scene, futures, forecast.onsets)
    if forecast.hidden is not None:
        hidden, is_finite = checks.vetted_hidden(forecast.hidden)
        scene, futures, onsets = with_hidden(scene, futures, onsets, hidden)
        is_sound &= is_finite
    odds = onsets.begun if has_comb else anticipated(scene, onsets, outlook)
    return scene, futures._replace(probability=odds), onsets, is_sound & has_hazards


def edge_room(scene: Scene, road: RoadTable, model: Model) -> Array:
    """How far the ego can edge towards a car in the next lane, and keep its margin."""
    return jnp.maximum(road.lane_width - scene.vehicle.width - model.margin_across - _SLACK, 0.1)


def anticipated(scene: Scene, onsets: Onsets, outlook: Outlook) -> Array:
    """(slots, futures) the probability that each is under way after `model.anticipation`, if the
    ego edges in no more and no less than it does now."""
    (dt, _, model, road), (x, y, heading, _) = outlook, scene.users.state.T
    aside = jnp.cos(heading) * (scene.ego[1] - y) - jnp.sin(heading) * (scene.ego[0] - x)
    edging = ramp(road.lane_width - abs(aside), 0.0, edge_room(scene, road, model))
    within = jnp.clip(model.anticipation - (jnp.cumsum(dt) - dt), 0, dt)
    expected = onsets.hazard @ within + onsets.response * edging[:, None] * within.sum()
    return under_way_after(onsets.begun, expected)


def under_way_after(begun: Array, expected: Array) -> Array:
    """Both are (slots, futures). `expected` is each one's hazard over the time that passes."""
    total = expected.sum(1)[:, None]
    return jnp.exp(-total) * begun - jnp.expm1(-total) * expected / jnp.maximum(total, 1e-12)


class Departures(NamedTuple):
    """How each future departs from its road user's likeliest, so that it can begin later."""

    tracks: Tracks  # (tracks, steps) as they were predicted
    usual: Tracks  # (slots, steps) the likeliest
    apart: Tracks  # (tracks, steps) along and across the likeliest, the turn, and the speed more
    times: Array

    @staticmethod
    def of(scene: Scene, futures: Futures, dt: Array) -> "Departures":
        likeliest = np.arange(len(futures.by_slot)), futures.by_slot.argmax(1)
        usual = Tracks(*(field[likeliest] for field in futures.tracks))
        tracks = Tracks(*(field.reshape(-1, len(dt)) for field in futures.tracks))

        def apart(own: Tracks, slot: Array) -> Tracks:
            x, y, cos, sin, speed = (field[slot] for field in usual)
            place = _turned(own.x - x, own.y - y, cos, -sin)
            return Tracks(*place, *_turned(own.cos, own.sin, cos, -sin), own.speed - speed)

        found = each_track(scene, apart, tracks, _slots(usual, tracks))
        return Departures(tracks, usual, found, jnp.cumsum(dt))

    def at(self, scene: Scene, steps: Array, age: Array, begins: Array, only: Array) -> Tracks:
        """At those steps. One that `begins` has by each been under way for its `age`."""
        times = self.times
        index = jnp.clip((age[:, None] >= times[None]).sum(1) - 1, 0, len(times) - 2)
        share = jnp.maximum(age - times[index], 0) / (times[index + 1] - times[index])

        def of_track(own: Tracks, apart: Tracks, slot: Array, begins: Array) -> Tracks:
            x, y, cos, sin, speed = (field[slot, steps] for field in self.usual)
            now = Tracks(*(a[index] + share * (a[index + 1] - a[index]) for a in apart))
            size = jnp.sqrt(now.cos**2 + now.sin**2 + 1e-12)
            dx, dy = _turned(now.x, now.y, cos, sin)
            direction = _turned(now.cos / size, now.sin / size, cos, sin)
            late = x + dx, y + dy, *direction, speed + now.speed
            return Tracks(*(jnp.where(begins, a, b[steps]) for a, b in zip(late, own, strict=True)))

        rows = self.tracks, self.apart, _slots(self.usual, self.tracks), begins
        return each_track(scene, of_track, *rows, only=only)


def _slots(usual: Tracks, tracks: Tracks) -> Array:
    return by_track(jnp.arange(len(usual.x), dtype=np.int32), len(tracks.x))


def _turned(x: Array, y: Array, cos: Array, sin: Array) -> tuple[Array, Array]:
    return cos * x - sin * y, sin * x + cos * y


def with_hidden(
    scene: Scene, futures: Futures, onsets: Onsets, hidden: Hidden
) -> tuple[Scene, Futures, Onsets]:
    """They take the empty slots, with an id of -1. The first future of each is its absence."""
    users, count = scene.users, futures.probability.shape[1]
    is_empty, is_there = users.kind == Kind.EMPTY, hidden.kind != Kind.EMPTY
    place, turn = jnp.cumsum(is_empty * 1.0), jnp.cumsum(is_there * 1.0)
    takes = is_empty[:, None] & is_there[None] & (place[:, None] == turn[None])
    who, is_taken = takes.argmax(1), takes.any(1)

    def filled(theirs: Array, ours: Array) -> Array:
        return jnp.where(is_taken.reshape(-1, *[1] * (ours.ndim - 1)), theirs, ours)

    first, second = (np.arange(count)[None] == k for k in (0, 1))
    tracks = Tracks(*(jnp.asarray(field)[who][:, None] for field in hidden.tracks))
    away = tracks.x[..., :1] + _NOWHERE, tracks.y[..., :1], 1.0, 0.0, 0.0
    tracks = Tracks(
        *(jnp.where(second[..., None], *pair) for pair in zip(tracks, away, strict=True))
    )
    state = jnp.stack([tracks.x[:, 0, 0], tracks.y[:, 0, 0], 0 * place, 0 * place], 1)
    users = users._replace(
        id=filled(-1, users.id),
        kind=filled(hidden.kind[who], users.kind),
        state=filled(state, users.state),
        size=filled(jnp.asarray(hidden.size)[who], users.size),
    )
    futures = Futures(Tracks(*map(filled, tracks, futures.tracks)), filled(first, futures.by_slot))
    hazard = filled(hidden.hazard[who][:, None] * second[..., None], onsets.hazard)
    onsets = Onsets(filled(first, onsets.begun), hazard, filled(0.0, onsets.response))
    return scene._replace(users=users), futures, onsets
