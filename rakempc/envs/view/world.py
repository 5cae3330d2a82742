"""Every road user of a batch of episodes, whether a policy sees it or not."""

from typing import Any

import numpy as np

from rakempc.envs.scene import Array, Scene
from rakempc.envs.view.sights import USER_FIELDS


def everyone_in(envs: Any, scene: Scene, true_states: Array = None) -> Array:
    """(episodes, users, USER_FIELDS), padded with rows of the kind EMPTY. Where an env does not
    offer `everyone()`, its Scene's users stand in, at their `true_states` if it knows them."""
    if not hasattr(envs, "envs") and hasattr(envs, "everyone"):
        return envs.everyone()
    users = scene.users
    states = users.state if true_states is None else true_states
    seen = np.concatenate([users.id[..., None], users.kind[..., None], states, users.size], -1)
    found = list(seen)
    for k, env in enumerate(getattr(envs, "envs", ())):
        method = getattr(getattr(env, "unwrapped", env), "everyone", None)
        if callable(method) and (rows := method()) is not None:
            found[k] = np.reshape(rows, (-1, len(USER_FIELDS)))
    padded = np.zeros((len(found), max(map(len, found)), len(USER_FIELDS)))
    for place, rows in zip(padded, found, strict=True):
        place[: len(rows)] = rows
    return padded
