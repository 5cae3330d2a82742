"""How a picture of some episodes is framed, so that the road fills it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from rakempc.driving.replay.episode import Episode

_SECONDS, _SHORTEST, _LONGEST = 5.0, 50.0, 180.0  # of road at the top speed, and its metres
_FLATTEST, _TALLEST = 0.2, 0.62  # a picture's height over its width
_NEARLY_LEVEL, _SWERVE = 0.15, 0.35  # radians
_BESIDE, _MARGIN = 18.0, 3.0  # metres: of road users that count, and around them


class Camera(NamedTuple):
    span: float  # metres from left to right
    height: float  # metres from bottom to top
    turn: float  # the heading that points right
    lift: float  # metres by which its middle is above the ego

    @staticmethod
    def of(episodes: Sequence[Episode]) -> "Camera":
        speed, heading = (
            np.concatenate([e.frames[name].to_numpy() for e in episodes])
            for name in ("speed", "heading")
        )
        span = float(np.clip(_SECONDS * speed.max(), _SHORTEST, _LONGEST))
        turn = float(np.angle(((abs(speed) + 0.1) * np.exp(1j * heading)).sum()))
        turn *= abs(turn) > _NEARLY_LEVEL
        ahead = 0.5 * span * np.sin(heading - turn) * (abs(np.sin(heading - turn)) > _SWERVE)
        aside = np.concatenate([[0], ahead, *(_users_aside(e, span, turn) for e in episodes)])
        low, high = aside.min() - _MARGIN, aside.max() + _MARGIN
        height = float(np.clip(high - low, _FLATTEST * span, _TALLEST * span))
        return Camera(span, height, turn, float(np.clip((low + high) / 2, -height / 4, height / 4)))


def _users_aside(episode: Episode, span: float, turn: float) -> np.ndarray:
    """How far above the ego those are that the policy sees near it."""
    lists = episode.frames["users"].combine_chunks()
    users, ego = pc.list_flatten(lists), episode.path[pc.list_parent_indices(lists).to_numpy()]
    x, y, seen = (users.field(name).to_numpy(zero_copy_only=False) for name in ("x", "y", "seen"))
    apart = (x - ego[:, 0] + 1j * (y - ego[:, 1])) * np.exp(-1j * turn)
    return apart.imag[seen & (abs(apart.real - span / 4) < span / 2) & (abs(apart.imag) < _BESIDE)]
