"""Some episodes of a batch as rows of `recordings/`: one for each step, and one for the end."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from rakempc.driving.columns import RECORDINGS, STATE
from rakempc.driving.episodes.closed_loop import Trace
from rakempc.driving.episodes.tape import Tape
from rakempc.envs import Kind, Signal
from rakempc.envs.view.sights import LIGHT_FIELDS, USER_FIELDS, Shape
from rakempc.experiments.data.schemas import table_of
from rakempc.mpc.policies.insight import Insight
from rakempc.mpc.predict.intents import INTENT_NAMES, MODE_NAMES
from rakempc.mpc.settings import MODES

_KINDS, _SIGNALS = (pa.array([member.name.lower() for member in enum]) for enum in (Kind, Signal))
# By kind and mode. Those of an empty slot serve for a predictor that knows no intents.
_INTENTS = pa.array([name for kind in Kind for name in INTENT_NAMES.get(kind, MODE_NAMES)])
_UNLIKELY = 1e-3  # a future that is left out
_GRID = 256.0  # plans and futures are rounded to its inverse, so that they compress


def recording_of(
    tape: Tape, trace: Trace, point: str, seeds: Sequence[int], chosen: np.ndarray
) -> pa.Table:
    """`chosen` marks the episodes."""
    last, onlooker = trace.steps, tape.onlooker
    episode, step = np.nonzero(chosen[:, None] & (np.arange(last.max() + 1) <= last[:, None]))
    members, ego = np.flatnonzero(chosen).tolist(), trace.states["ego"]
    slots, kinds = np.array(tape.slots)[step, :, episode].swapaxes(0, 1)
    kinds = kinds.astype(int)
    users = [onlooker.users[t][k] for t, k in zip(step.tolist(), episode.tolist(), strict=True)]
    columns = {
        "point": point,
        "seed": np.array(seeds)[episode],
        "step": step,
        "t": step * trace.vehicle.dt[episode],
        **dict(zip(STATE, ego[step, episode].T, strict=True)),
        "length": trace.vehicle.length[episode],
        "width": trace.vehicle.width[episode],
        "users": _users(users, np.where(kinds != Kind.EMPTY, slots, np.nan)),
        "lights": _lights([rows for k in members for rows in onlooker.lights(k, last[k] + 1)]),
        "map": _map([onlooker.shapes(k) for k in members], step == 0),
    }
    kept, plans = tape.insights(step, episode, last[episode])
    if plans:
        columns |= _predictions(plans, kept, slots[kept], kinds[kept]) | _trees(plans, kept)
    return table_of(RECORDINGS, len(step), columns)


def _users(users: list[np.ndarray], in_sight: np.ndarray) -> pa.Array:
    rows, moment = np.concatenate(users), np.arange(len(users)).repeat(list(map(len, users)))
    if not (is_there := rows[:, 1] != Kind.EMPTY).all():
        rows, moment = rows[is_there], moment[is_there]
    counts = np.bincount(moment, minlength=len(users))
    fields, seen = dict(zip(USER_FIELDS, rows.T.copy(), strict=True)), np.zeros(len(rows), bool)
    for slot in in_sight.T:
        seen |= slot.repeat(counts) == fields["id"]
    named = {"id": fields["id"].astype(int), "kind": _KINDS.take(fields["kind"].astype(int))}
    return _lists("users", counts, fields | named | {"seen": seen})


def _lights(lights: list[np.ndarray]) -> pa.Array:
    fields = dict(zip(LIGHT_FIELDS, np.concatenate(lights).T, strict=True))
    named = {"signal": _SIGNALS.take(fields["signal"].astype(int))}
    return _lists("lights", np.fromiter(map(len, lights), int), fields | named)


def _map(maps: list[list[Shape]], is_first: np.ndarray) -> pa.Array:
    shapes = [shape for own in maps for shape in own]
    counts = np.zeros(len(is_first), int)
    counts[is_first] = list(map(len, maps))
    kinds, points = zip(*shapes, strict=True)
    ends = _offsets(np.fromiter(map(len, points), int))
    x, y = (pa.ListArray.from_arrays(ends, axis) for axis in np.concatenate(points, dtype=float).T)
    return _lists("map", counts, {"kind": kinds, "x": x, "y": y})


def _predictions(
    plans: Insight, kept: np.ndarray, slots: np.ndarray, kinds: np.ndarray
) -> dict[str, pa.Array]:
    def listed(name: str, wanted: np.ndarray, probability: np.ndarray, **more: Any) -> pa.Array:
        row, slot, mode = np.nonzero(wanted)
        fields = {
            "user": slots[row, slot].astype(int),
            "intent": _INTENTS.take(plans.of_intents * kinds[row, slot] * MODES + mode),
            "probability": probability[wanted],
        }
        counts = np.bincount(np.flatnonzero(kept)[row], minlength=len(kept))
        return _lists(name, counts, fields | more)

    moves = ((kinds != Kind.EMPTY) & (kinds != Kind.STATIC))[..., None].repeat(MODES, -1)
    likely = moves & (plans.odds > _UNLIKELY)
    ends = _offsets(np.full(likely.sum(), plans.futures.shape[-1]))
    x, y = (
        pa.ListArray.from_arrays(ends, _rounded(plans.futures[:, axis][likely])) for axis in (0, 1)
    )
    return {
        "beliefs": listed("beliefs", moves, plans.beliefs.mT),
        "futures": listed("futures", likely, plans.odds, x=x, y=y),
    }


def _trees(plans: Insight, kept: np.ndarray) -> dict[str, pa.Array]:
    times = np.c_[np.zeros(len(plans.dt)), plans.dt.cumsum(1)][:, plans.stages]
    fields = {
        "parent": np.tile(plans.parents.astype(np.int32), len(times)),
        "probability": plans.probability.ravel(),
        "t": times.ravel(),
        **{name: _rounded(plans.states[..., k]) for k, name in enumerate(STATE)},
    }
    return {"tree": _lists("tree", kept * len(plans.parents), fields)}


def _rounded(values: np.ndarray) -> np.ndarray:
    return np.rint(values * _GRID).ravel() / _GRID


def _offsets(counts: np.ndarray) -> np.ndarray:
    return np.append(0, counts.cumsum()).astype(np.int32)


def _lists(column: str, counts: np.ndarray, fields: dict[str, Any]) -> pa.Array:
    kind = RECORDINGS.field(column).type
    items = pa.StructArray.from_arrays(
        [fields[field.name] for field in kind.value_type], fields=list(kind.value_type)
    )
    return pa.ListArray.from_arrays(_offsets(counts), items, kind)
