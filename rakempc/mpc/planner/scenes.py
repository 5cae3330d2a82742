"""One car's Scene as the batch of one that a policy takes."""

from typing import Any

import jax
import numpy as np

from rakempc.envs.scene import Kind, Scene, Users, blank_scene, empty_slots, path_distances

_APART = 12.0  # metres


def as_batch(scene: Scene | dict[str, Any]) -> Scene:
    scene = scene if isinstance(scene, Scene) else Scene.of(scene)
    if (ego := np.asarray(scene.ego, float)).shape != (4,):
        raise ValueError(
            f"scene.ego has shape {ego.shape}, expected one car's x, y, heading and speed. "
            "For a batch, use a TreePolicy"
        )
    if not np.isfinite(ego).all():
        raise ValueError(f"scene.ego is not finite: {ego}")
    parts = (type(part)(*[np.asarray(a, float)[None] for a in part]) for part in scene[1:])
    return Scene._make([ego[None], *parts])


def shapes_of(batch: Scene) -> object:
    """All that the compiled program depends on."""
    arrays = [array.shape for part in batch[1:] for array in part]
    return arrays, batch.vehicle.substeps.tolist(), batch.vehicle.rear_axle.any()


def require_shapes(batch: Scene) -> None:
    blank = jax.tree.leaves_with_path(blank_scene(batch.users.id.size))
    for (path, expected), array in zip(blank, jax.tree.leaves(batch), strict=True):
        if array.shape[1:] != np.shape(expected):
            raise ValueError(
                f"scene{jax.tree_util.keystr(path)} has shape {array.shape[1:]}, "
                f"expected {np.shape(expected)}"
            )


def among_cars(batch: Scene, count: int) -> Scene:
    """With that many slower ones in a row ahead of the ego, and nobody else. For timing."""
    (x, y, heading, speed), users = batch.ego[0], empty_slots(batch.users.id.size)
    ahead = np.add.outer(_APART * np.arange(2, count + 2), path_distances(speed))
    paths = np.stack([x + ahead * np.cos(heading), y + ahead * np.sin(heading)], -1)
    users.id[:count] = range(count)
    users.kind[:count] = Kind.VEHICLE
    users.size[:count] = 4.5, 1.8
    users.paths[:count] = paths[:, None]
    users.state[:count, :2] = paths[:, 0]
    users.state[:count, 2:] = heading, speed / 2
    return batch._replace(users=Users(*(field[None] for field in users)))
