"""Small scenarios of our own in Argoverse 2's format: a street with a side street to the left."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from maps import arc, line

ORIGIN = np.array([5200.0, -2300.0])


def listed(points):
    return [{"x": x, "y": y, "z": 0.0} for x, y in (ORIGIN + points).tolist()]


def segment(name, centre, *successors, left=None, kind="VEHICLE"):
    ahead = np.gradient(centre, axis=0, edge_order=2)
    side = 1.75 * (ahead / np.hypot(*ahead.T)[:, None]) @ [[0, 1], [-1, 0]]
    return {
        "id": name,
        "centerline": listed(centre),
        "left_lane_boundary": listed((centre + side)[::2]),
        "right_lane_boundary": listed(centre - side),
        "left_lane_mark_type": "DASHED_YELLOW",
        "right_lane_mark_type": "NONE",
        "lane_type": kind,
        "successors": [*successors, 999],
        "left_neighbor_id": left,
        "right_neighbor_id": None,
    }


def static_map():
    segments = [
        segment(1, line((-40, 0), (40, 0)), 2, 3, left=5),
        segment(2, line((40, 0), (200, 0))),
        segment(3, arc((40, 12), 12, -np.pi / 2, 0), 4),
        segment(4, line((52, 12), (52, 150))),
        segment(5, line((40, 3.5), (-40, 3.5)), left=1),
    ]
    area = [(-40, -30), (200, -30), (200, 6), (56, 6), (56, 150), (46, 150), (42, 6), (-40, 6)]
    crossing = {"id": 8, "edge1": listed([(36, -2), (36, 6)]), "edge2": listed([(39, -2), (39, 6)])}
    return {
        "lane_segments": {str(part["id"]): part for part in segments},
        "drivable_areas": {"7": {"id": 7, "area_boundary": listed(area)}},
        "pedestrian_crossings": {"8": crossing},
    }


def along(corners, speed, steps=110, first=0):
    """A track's columns."""
    corners = np.array(corners, float)
    distance = np.append(0, np.hypot(*np.diff(corners, axis=0).T).cumsum())
    here, ahead = (
        np.transpose(
            [np.interp(0.1 * speed * np.arange(steps) + d, distance, c) for c in corners.T]
        )
        for d in (0, 0.01)
    )
    (x, y), heading = (ORIGIN + here).T, np.arctan2(*(ahead - here).T[::-1])
    return {
        "timestep": first + np.arange(steps),
        "position_x": x,
        "position_y": y,
        "heading": heading,
        "velocity_x": speed * np.cos(heading),
        "velocity_y": speed * np.sin(heading),
    }


STRAIGHT = [(-10, 0), (190, 0)]
TURNING = [(-10, 0), *arc((40, 12), 12, -np.pi / 2, 0), (52, 140)]
OTHERS = {
    ("12", "vehicle"): along([(-28, 0), (190, 0)], 8),
    ("13", "vehicle"): along([(20, -3), (21, -3)], 0),
    ("14", "pedestrian"): along([(30, -8), (0, -8)], 1.4, 40, first=20),
    ("15", "background"): along([(10, 0), (11, 0)], 0),
    ("16", "bus"): along([(35, 3.5), (-40, 3.5)], 7),
}


def tracks(ego=None, others=OTHERS):
    parts = []
    for (name, kind), columns in {("AV", "vehicle"): ego or along(STRAIGHT, 8), **others}.items():
        count = len(columns["timestep"])
        parts.append(
            pa.table({"track_id": [name] * count, "object_type": [kind] * count, **columns})
        )
    return pa.concat_tables(parts)


def write(folder, table=None, static=None):
    folder.mkdir(parents=True)
    pq.write_table(tracks() if table is None else table, folder / f"scenario_{folder.name}.parquet")
    (folder / f"log_map_archive_{folder.name}.json").write_text(json.dumps(static or static_map()))
    return folder
