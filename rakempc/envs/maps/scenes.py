"""Makes the Scenes of a batch of episodes, each on its own map, from what their observers know.

A call of NumPy costs as much for one episode as for dozens, so whatever needs no map is done for
all at once. No episode's numbers depend on another's.
"""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from rakempc.envs.geometry.polyline import as_complex
from rakempc.envs.maps.observer import STANDING, Observer
from rakempc.envs.scene import (
    CONFLICTS,
    PATHS,
    ROAD_POINTS,
    Array,
    Conflict,
    Junction,
    Kind,
    Priority,
    Road,
    Scene,
    Users,
    Vehicle,
    path_distances,
)
from rakempc.envs.slots import closest_approach
from rakempc.envs.view.sights import USER_FIELDS

_RANK_PER_SECOND = 0.4  # what the time until a conflict counts for, as metres of closest approach


def world_of(observers: Sequence[Observer], least: int) -> Array:
    """(episodes, users, USER_FIELDS), padded with rows of the kind EMPTY."""
    world = np.zeros(
        (len(observers), max(least, *(len(o.rows) for o in observers)), len(USER_FIELDS))
    )
    for k, observer in enumerate(observers):
        world[k, : len(observer.rows)] = observer.everyone
    return world


def scenes_of(
    observers: Sequence[Observer],
    world: Array,
    vehicles: Sequence[Vehicle],
    roads: Sequence[Road],
    slots: int,
) -> Scene:
    """Each road is the route's, from where the ego is. Its junction may say what time is spare."""
    ego = np.array([observer.ego for observer in observers])
    road = Road(*(np.array(field, float) for field in zip(*roads, strict=True)))
    sights = zip(
        (ROAD_POINTS * road.spacing).tolist(),
        Junction(*road.junction.T).spare_time.tolist(),
        strict=True,
    )
    junctions, conflicts = zip(
        *(o.junction(*sight) for o, sight in zip(observers, sights, strict=True)), strict=True
    )
    due = [
        {
            k: max(conflict.their_begin, 0) / max(o.rows[k][5], STANDING)
            for k, conflict in own.items()
        }
        for o, own in zip(observers, conflicts, strict=True)
    ]
    offsets = np.array([observer.offset for observer in observers])
    rank = closest_approach(ego, road, world[..., 2:6], world[..., 6:], offsets, np.float32)
    rank[world[..., 1] == Kind.EMPTY] = np.inf
    for episode, own in enumerate(conflicts):
        for k, conflict in own.items():
            if conflict.priority != Priority.EGO:
                rank[episode, k] = min(rank[episode, k], _RANK_PER_SECOND * due[episode][k])
    seen = np.sort(rank.argsort(kind="stable")[:, :slots])

    listed = np.zeros((len(ego), CONFLICTS, len(Conflict._fields)))
    for episode, (observer, own, rows) in enumerate(
        zip(observers, conflicts, seen.tolist(), strict=True)
    ):
        if soonest := sorted(own.keys() & rows, key=lambda k: (due[episode][k], k))[:CONFLICTS]:
            listed[episode, : len(soonest)] = [own[k] for k in soonest]
        if observer.stop_lines.on_route:
            road.stop_lines[episode] = observer.stop_lines.ahead(observer.step, observer.s)
    road = road._replace(junction=np.array(junctions, float), conflicts=listed)
    users = _users(observers, world[np.arange(len(ego))[:, None], seen])
    return Scene(ego, Vehicle(*np.array(vehicles, float).T), road, users)


def scene_of(observer: Observer, vehicle: Vehicle, road: Road, slots: int) -> Scene:
    scenes = scenes_of([observer], world_of([observer], slots), [vehicle], [road], slots)
    return one_of(scenes, 0)._replace(vehicle=vehicle)


def one_of(scenes: Scene, episode: int) -> Scene:
    vehicle, road, users = ([field[episode] for field in part] for part in scenes[1:])
    return Scene(scenes.ego[episode], Vehicle(*vehicle), Road(*road), Users(*users))


def _users(observers: Sequence[Observer], seen: Array) -> Users:
    """Who is on no lane goes straight on."""
    distances, heading = path_distances(seen[..., 5]), seen[..., 4, None]
    distances *= seen[..., 1, None] != Kind.EMPTY
    straight = (
        seen[..., 2, None] + distances * np.cos(heading),
        seen[..., 3, None] + distances * np.sin(heading),
    )
    paths = np.stack(straight, -1)[:, :, None].repeat(PATHS, 2)
    lanes, points = np.zeros((*seen.shape[:2], 2)), as_complex(paths)
    episodes, slots = (seen[..., 1] == Kind.VEHICLE).nonzero()
    found, on_a_lane = [], []
    for k, (episode, row, ahead) in enumerate(
        zip(
            episodes.tolist(),
            seen[episodes, slots].tolist(),
            distances[episodes, slots],
            strict=True,
        )
    ):
        if ways := observers[episode].tracker.ways(row[0], *row[2:6], ahead):
            found.append(ways)
            on_a_lane.append(k)
    if found:
        where = episodes[on_a_lane], slots[on_a_lane]
        own, lanes[where] = zip(*found, strict=True)
        points[where] = np.concatenate([*chain.from_iterable(own)]).reshape(len(own), PATHS, -1)
    return Users(seen[..., 0], seen[..., 1], seen[..., 2:6], seen[..., 6:], paths, lanes)
