"""A run's recordings as samples: one for each moving road user in sight, at each step."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rakempc.driving.columns import STATE
from rakempc.envs import Kind
from rakempc.envs.stories.simulator import NOISE
from rakempc.experiments.data.results import Run, grouped
from rakempc.mpc.predict.learned.features import HISTORY, features, relations, remembered, side_of

STEP = 0.2
TIMES = STEP * np.arange(1, 21)  # at which a sample's future is compared
ONSETS = 14  # of which so many may be when something begins
_READ_TOGETHER = 256  # episodes
_KINDS = pa.array([kind.name.lower() for kind in Kind])


class Samples(NamedTuple):
    features: np.ndarray
    speed: np.ndarray
    relations: np.ndarray  # (samples, ONSETS, RELATIONS) as each of those steps begins
    moved: np.ndarray  # (samples, 2, TIMES) along and across its heading
    is_known: np.ndarray  # (samples, TIMES) false once it, or the episode, is gone
    seed: np.ndarray


def recorded(run: Run) -> list[tuple[str, int]]:
    """Points and seeds. The points take turns, so that a first part has them all."""
    rows = run.episodes(["point", "seed"], pc.field("recording").is_valid()).to_pydict()
    return sorted(zip(rows["point"], rows["seed"], strict=True), key=lambda pair: pair[::-1])


def samples_in(
    run: Run, episodes: list[tuple[str, int]], rng: np.random.Generator, done: Callable[[], None]
) -> Iterator[Samples]:
    """Of each episode. A recording holds the truth, so the story's noise is drawn again."""
    for first in range(0, len(episodes), _READ_TOGETHER):
        wanted = episodes[first : first + _READ_TOGETHER]
        where = pc.field("seed").isin([seed for _, seed in wanted])
        table = run.recordings(["point", "seed", "step", "t", *STATE, "users"], where)
        found = grouped(table, ["point", "seed"])
        for point, seed in wanted:
            if (steps := found.get((point, seed))) and len(steps) > 1:
                noise = run.entry(point)["config"]["env"].get("noise", 0.0) * NOISE
                yield _of_episode(steps.sort_by("step"), seed, noise, rng)
            done()


def _of_episode(steps: pa.Table, seed: int, noise: np.ndarray, rng: np.random.Generator) -> Samples:
    time, ego = steps["t"].to_numpy(), np.column_stack([steps[name] for name in STATE])
    truth, size, kind, is_there = _users(steps["users"].combine_chunks())
    state = truth + noise * rng.standard_normal(truth.shape)
    history, in_sight = np.zeros((*kind.shape, HISTORY)), kind != Kind.EMPTY
    for k in range(len(time)):
        is_known = in_sight[k - 1] & in_sight[k] & (k > 0)
        history[k] = remembered(history[k - 1], state[k], time[1] - time[0], is_known, np)
    told = features(state, size, kind, history, ego[:, None], np)

    step, user = np.nonzero(in_sight & (kind != Kind.STATIC))
    now, side = state[step, user], side_of(state, ego[:, None], np)[step, user, None]
    place = np.interp(time[step, None] + np.append(0, TIMES), time, np.arange(len(time)))
    before = np.minimum(place.astype(int), len(time) - 2)
    share, whose = (place - before)[..., None], user[:, None]
    later = (1 - share) * truth[before, whose] + share * truth[before + 1, whose]
    ego[:, 2] = np.unwrap(ego[:, 2])
    egos = ((1 - share) * ego[before] + share * ego[before + 1])[:, :ONSETS]
    dx, dy = (later[:, 1:, k] - now[:, k, None] for k in (0, 1))
    cos, sin = np.cos(now[:, 2, None]), np.sin(now[:, 2, None])
    is_known = (is_there[before, whose] & is_there[before + 1, whose])[:, 1:]
    is_known &= time[step, None] + TIMES <= time[-1] + 1e-9
    moved = np.stack([cos * dx + sin * dy, side * (cos * dy - sin * dx)], 1) * is_known[:, None]
    occasions = relations(now[:, None], side, egos, TIMES[:ONSETS] - STEP, np)
    numbers = (a.astype(np.float32) for a in (told[step, user], now[:, 3], occasions, moved))
    found = Samples._make([*numbers, is_known, np.full(len(step), seed)])
    return Samples(*(field[is_known[:, 0]] for field in found))


def _users(users: pa.ListArray) -> tuple[np.ndarray, ...]:
    """As (steps, users, ...), for all who are ever in sight: states, sizes, kinds while they are,
    and whether they are there at all."""
    rows, step = users.flatten(), pc.list_parent_indices(users).to_numpy()
    ids, seen = (rows.field(name).to_numpy(zero_copy_only=False) for name in ("id", "seen"))
    known = np.unique(ids[seen])
    kept = np.isin(ids, known)
    kind = pc.index_in(rows.field("kind"), _KINDS).to_numpy() * seen
    fields = [*(rows.field(name) for name in (*STATE, "length", "width")), kind, np.ones(len(ids))]
    table = np.zeros((len(users), max(len(known), 1), len(fields)))
    table[step[kept], np.searchsorted(known, ids[kept])] = np.column_stack(fields)[kept]
    return table[..., :4], table[..., 4:6], table[..., 6], table[..., 7] > 0
