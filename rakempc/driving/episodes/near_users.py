"""Leaves out of a step the road users that can decide no gap and no time to collision."""

import numpy as np

from rakempc.driving.episodes.nuplan import TTC_HORIZON
from rakempc.envs import Kind, Scene
from rakempc.envs.geometry import boxes
from rakempc.envs.scene import USER_SLOTS


def near_enough(everyone: np.ndarray, scene: Scene) -> np.ndarray:
    """Of rows (episodes, users, USER_FIELDS). Those that stay keep their order."""
    if everyone.shape[1] <= USER_SLOTS:
        return everyone
    _, kind, x, y, heading, speed, *_ = np.moveaxis(everyone, -1, 0)
    ego, vehicle = scene.ego.T[..., None], scene.vehicle
    dx, dy = x - ego[0], y - ego[1]
    vx = speed * np.cos(heading) - ego[3] * np.cos(ego[2])
    vy = speed * np.sin(heading) - ego[3] * np.sin(ego[2])
    reach = (
        boxes.diagonal(everyone[..., 6:]) + np.hypot(vehicle.length, vehicle.width)[:, None]
    ) / 2
    is_there = kind != Kind.EMPTY
    apart = np.where(is_there, np.sqrt(dx * dx + dy * dy), np.inf)
    # Boxes cannot meet unless the circles around them do.
    when = np.clip(-(dx * vx + dy * vy) / (vx * vx + vy * vy + 1e-12), 0, TTC_HORIZON)
    may_meet = (dx + when * vx) ** 2 + (dy + when * vy) ** 2 <= (reach + 1e-3) ** 2
    stays = is_there & (may_meet | (apart - reach <= apart.min(1, keepdims=True)))
    episode, user = np.nonzero(stays)
    found = np.zeros((len(stays), stays.sum(1).max(), everyone.shape[2]))
    found[episode, stays.cumsum(1)[episode, user] - 1] = everyone[episode, user]
    return found
