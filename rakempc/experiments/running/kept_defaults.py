"""Lets the command that began a run go on with it, whatever defaults have changed since."""

import copy
from typing import Any

from rakempc.experiments.config.groups import GROUPS
from rakempc.experiments.config.keys import flattened, put
from rakempc.experiments.config.points import Point, name_of


def continued(
    manifest: dict[str, Any] | None, points: list[Point]
) -> tuple[list[Point], list[str]]:
    """The points, with the folder's values where the user chose none, and a line about each."""
    if manifest is None:
        return points, []
    points, entries = _with_the_folders_axes(manifest, points), manifest["points"]
    groups = [key for key in points[0].config.IDENTITY if key in GROUPS]
    kept: dict[tuple[str, str], dict[str, Any]] = {}  # by a group and its option
    for point in points:
        if point.name in entries:
            for group in groups:
                old = _old_defaults(entries[point.name], point, group)
                kept.setdefault((group, getattr(point.config, group).name), {}).update(old)
    said = set()
    for point in points:  # a new point takes them too, or it could not be compared with the rest
        now = dict(flattened(point.identity))
        stored = dict(flattened(entries[point.name]["config"])) if point.name in entries else None
        for group in groups:
            for key, value in kept.get((group, now[f"{group}.name"]), {}).items():
                if now.get(key, value) != value and (stored is None or stored.get(key) == value):
                    put(point.config, key, copy.deepcopy(value))
                    today = f"a new one would take {now[key]!r}"
                    said.add(f"{key} stays {value!r} as in this run; {today}")
    return points, sorted(said)


def _old_defaults(entry: dict[str, Any], point: Point, group: str) -> dict[str, Any]:
    """Version 0.1.0 did not record what the user chose, so there any value may be a default."""
    chosen = {*entry.get("given", ()), *point.given}
    earlier = entry.get("given", point.given)
    if any(word.startswith("experiment=") for word in set(earlier) ^ set(point.given)):
        return {}
    old, new = (dict(flattened(c[group], f"{group}.")) for c in (entry["config"], point.identity))
    if old[f"{group}.name"] != new[f"{group}.name"] and (group in chosen or "given" not in entry):
        return {}
    return {
        key: value
        for key, value in old.items()
        if new.get(key, value) != value
        and key != "env.story"  # what a user's file holds is never a default
        and not any(key == own or (key.startswith(f"{own}.") and own != group) for own in chosen)
    }


def _with_the_folders_axes(manifest: dict[str, Any], points: list[Point]) -> list[Point]:
    """A packaged experiment may since have gained an axis."""
    first = points[0]
    axes = [k for k in first.swept if k in (*manifest["columns"], *first.given, "env", "policy")]
    fewer = {name_of(point.config, axes): point for point in reversed(points)}
    if (
        axes == first.swept
        or not manifest["points"].keys() <= fewer.keys()
        or not manifest["columns"]
    ):
        return points
    for name, point in fewer.items():
        point.name, point.swept = name, axes
    return [point for point in points if point.swept is axes]
