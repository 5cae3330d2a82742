"""Some episodes of a batch as rows of `recordings/`: one for each step, and one for the end."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from rakempc.driving.columns import NOBODY, RECORDINGS, ROAD_USER, STATE
from rakempc.driving.episodes.closed_loop import Trace
from rakempc.driving.episodes.tape import Tape
from rakempc.envs import Kind, Signal
from rakempc.envs.scene import UNLIMITED
from rakempc.envs.view.sights import LIGHT_FIELDS, USER_FIELDS, Shape
from rakempc.experiments.data.schemas import table_of
from rakempc.mpc.plan.reasons import CAUSES
from rakempc.mpc.policies.insight import Insight
from rakempc.mpc.predict.intents import GIVES_WAY, INTENT_NAMES, MODE_NAMES, STEPS_OUT
from rakempc.mpc.settings import MODES

_KINDS, _SIGNALS = (pa.array([member.name.lower() for member in enum]) for enum in (Kind, Signal))
# By kind and mode. Those of an empty slot serve for a predictor that knows no intents.
_BY_KIND = [name for kind in Kind for name in INTENT_NAMES.get(kind, MODE_NAMES)]
_INTENTS = pa.array([*_BY_KIND, STEPS_OUT, GIVES_WAY, ""])
_STEPS_OUT, _GIVES_WAY, _NO_INTENT = range(len(_BY_KIND), len(_INTENTS))
_CAUSES = pa.array([*CAUSES, ROAD_USER])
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
        moments = _Moments(plans, kept, slots[kept], kinds[kept])
        columns |= _predictions(moments) | _reasons(moments) | _trees(plans, kept)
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


class _Moments(NamedTuple):
    """Those of the rows that are `kept`, which have a plan."""

    plans: Insight
    kept: np.ndarray
    ids: np.ndarray  # by slot, as are the kinds
    kinds: np.ndarray

    def who(self, row: np.ndarray, slot: np.ndarray, mode: np.ndarray) -> dict[str, Any]:
        """An empty slot that a plan speaks of holds somebody who may be hidden."""
        kind = self.kinds[row, slot]
        intent = np.where(
            kind == Kind.EMPTY, _STEPS_OUT, self.plans.of_intents * kind * MODES + mode
        )
        user = np.where(kind == Kind.EMPTY, NOBODY, self.ids[row, slot].astype(int))
        return {"user": user, "intent": np.where(kind == Kind.STATIC, _NO_INTENT, intent)}

    def listed(self, name: str, row: np.ndarray, fields: dict[str, Any]) -> pa.Array:
        counts = np.bincount(np.flatnonzero(self.kept)[row], minlength=len(self.kept))
        return _lists(name, counts, fields | {"intent": _INTENTS.take(fields["intent"])})


def _predictions(moments: _Moments) -> dict[str, pa.Array]:
    def listed(name: str, wanted: np.ndarray, probability: np.ndarray, **more: Any) -> pa.Array:
        where = np.nonzero(wanted)
        fields = moments.who(*where) | {"probability": probability[wanted]}
        return moments.listed(name, where[0], fields | more)

    plans, kinds = moments.plans, moments.kinds[..., None]
    moves = ((kinds != Kind.EMPTY) & (kinds != Kind.STATIC)).repeat(MODES, -1)
    begins = _on_teeth(plans)
    odds = plans.odds * (1 - begins.sum(-1, keepdims=True)) + begins
    likely = (moves | (begins > 0)) & (odds > _UNLIKELY)
    ends = _offsets(np.full(likely.sum(), plans.futures.shape[-1]))
    x, y = (
        pa.ListArray.from_arrays(ends, _rounded(plans.futures[:, axis][likely])) for axis in (0, 1)
    )
    return {
        "beliefs": listed("beliefs", moves, plans.beliefs.mT),
        "futures": listed("futures", likely, odds, x=x, y=y),
    }


def _on_teeth(plans: Insight) -> np.ndarray:
    """(rows, slots, MODES) the probability of the teeth that stand for each mode."""
    found, teeth = np.zeros(plans.odds.shape), np.array(plans.teeth, int)
    row, tooth = np.nonzero(plans.stands_for[:, teeth] >= 0)
    slot, mode = np.divmod(plans.stands_for[row, teeth[tooth]].astype(int), MODES)
    np.add.at(found, (row, slot, mode), plans.probability[row, teeth[tooth]])
    return found


def _reasons(moments: _Moments) -> dict[str, Any]:
    plans = moments.plans
    row, node = np.nonzero(plans.stands_for >= 0)
    fields = moments.who(row, *np.divmod(plans.stands_for[row, node].astype(int), MODES))
    fields["intent"][np.isin(node, plans.teeth[-1:])] = _GIVES_WAY
    branches = moments.listed("branches", row, fields | {"node": node.astype(np.int32)})

    row, node = np.nonzero(plans.cause >= 0)
    cause = plans.cause[row, node].astype(int)
    fields = moments.who(row, *np.divmod(np.maximum(cause - len(CAUSES), 0), MODES))
    fields["user"][cause < len(CAUSES)], fields["intent"][cause < len(CAUSES)] = NOBODY, _NO_INTENT
    fields |= {"node": node.astype(np.int32), "cause": _CAUSES.take(np.minimum(cause, len(CAUSES)))}

    room = np.full(len(moments.kept), np.nan)
    room[moments.kept] = np.where(plans.room < UNLIMITED / 2, plans.room, np.nan)
    return {
        "branches": branches,
        "constraints": moments.listed("constraints", row, fields),
        "room": room,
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
