"""Reads the tracks of a scenario. The file gives no sizes, so each type has a usual one."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from rakempc.envs.recorded import ScenarioError
from rakempc.envs.recorded.replay import Track
from rakempc.envs.scene import Kind

DT = 0.1
_EGO = "AV"
_NUMBERS = ("timestep", "position_x", "position_y", "heading", "velocity_x", "velocity_y")
_MOST_STEPS = 100_000
# The rest, `background` and `unknown`, are left out. They are mostly faults of perception.
TYPES = {
    "vehicle": (Kind.VEHICLE, 4.5, 1.9),
    "bus": (Kind.VEHICLE, 11.5, 2.6),
    "motorcyclist": (Kind.VEHICLE, 2.1, 0.8),
    "cyclist": (Kind.VEHICLE, 1.8, 0.7),
    "pedestrian": (Kind.PEDESTRIAN, 0.6, 0.6),
    "riderless_bicycle": (Kind.STATIC, 1.6, 0.5),
    "construction": (Kind.STATIC, 0.4, 0.4),
    "static": (Kind.STATIC, 0.5, 0.5),
}
_STANDING, _WALKING = 0.15, 0.4  # speeds: one that is noise, and one whose direction is not


def read_tracks(content: bytes) -> tuple[Track, list[Track]]:
    """The recorded car's, and the others."""
    try:
        table = pq.read_table(pa.BufferReader(content))
    except (pa.ArrowException, OSError) as error:
        raise ScenarioError(f"is cut short or not Parquet ({str(error).strip()[:120]})") from None
    names, types = (_column(table, name, pa.string()) for name in ("track_id", "object_type"))
    step, x, y, heading, vx, vy = (_column(table, name, pa.float64()) for name in _NUMBERS)
    if len(step) and not 0 <= step.min() <= step.max() <= _MOST_STEPS:
        raise ScenarioError(f"has a timestep that is not from 0 to {_MOST_STEPS}")
    ego, others = None, list[Track]()
    labels, owner = np.unique(names.astype(str), return_inverse=True)
    order = np.lexsort([step, owner])
    for label, own in zip(
        labels, np.split(order, np.flatnonzero(np.diff(owner[order])) + 1), strict=False
    ):
        if (np.diff(step[own]) == 0).any():
            raise ScenarioError(f"has two rows for one step of track {label}")
        if (known := TYPES.get("vehicle" if label == _EGO else types[own[0]])) is None:
            continue
        (kind, *size), turn = known, heading[own]
        speed = vx[own] * np.cos(turn) + vy[own] * np.sin(turn)
        if kind == Kind.PEDESTRIAN:  # who may face one way and walk another
            speed = np.hypot(vx[own], vy[own])
            turn = np.where(speed > _WALKING, np.arctan2(vy[own], vx[own]), turn)
        speed = speed * (abs(speed) > _STANDING) * (kind != Kind.STATIC)
        rows = np.c_[x[own], y[own], turn, speed, np.tile(size, (len(own), 1))]
        track = Track(len(others) + 1, kind, step[own], rows)
        if label == _EGO:
            ego = track
        else:
            others.append(track)
    if ego is None or len(ego.steps) < 2:
        raise ScenarioError(
            f"has no track {_EGO} of two steps or more, so there is no ego to drive"
        )
    return ego, others


def _column(table: pa.Table, name: str, kind: pa.DataType) -> np.ndarray:
    if table.column_names.count(name) != 1:
        raise ScenarioError(f"has no column {name}")
    try:
        values = table[name].cast(kind).to_numpy()
    except (pa.ArrowException, UnicodeError):
        raise ScenarioError(
            f"has a column {name} of {table[name].type}, and not of {kind}"
        ) from None
    if table[name].null_count or (kind == pa.float64() and not np.isfinite(values).all()):
        raise ScenarioError(f"has an empty or not finite value in the column {name}")
    return values
