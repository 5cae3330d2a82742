"""Fits the points of a command into a run folder's manifest, or refuses with the difference."""

import hashlib
import json
import os
import platform
from importlib import metadata
from typing import Any

from rakempc.envs.commonroad.elements import ScenarioError
from rakempc.envs.commonroad.reader import read_bytes
from rakempc.experiments.config.compose import assign, build_config, lookup
from rakempc.experiments.config.groups import options_of
from rakempc.experiments.config.points import Point, merged
from rakempc.experiments.config.schema import Config
from rakempc.experiments.config.sources import flattened
from rakempc.platform.errors import Refusal

PACKAGES = (
    "rakempc",
    "jax",
    "jaxlib",
    "ray",
    "numpy",
    "gymnasium",
    "pyarrow",
    "hydra-core",
    "highway-env",
)


def package_versions() -> dict[str, str]:
    return {
        "python": platform.python_version(),
        **{name: metadata.version(name) for name in PACKAGES},
    }


def extended(manifest: dict[str, Any] | None, points: list[Point]) -> dict[str, Any]:
    """A point whose config is already in the folder takes the name that it has there."""
    manifest = manifest or {
        "points": {},
        "columns": {},
        "packages": package_versions(),
        "hardware": _hardware(),
    }
    entries = dict(manifest["points"])
    by_config = {
        json.dumps(entry["config"], sort_keys=True): name for name, entry in entries.items()
    }
    for point in points:
        identity = point.identity
        point.name = by_config.get(json.dumps(identity, sort_keys=True), point.name)
        entry = entries.get(point.name, {"config": identity, "seeds": []})
        if changes := _differences(entry["config"], identity):
            raise Refusal(
                f"point {point.name} is already in this folder with another config: "
                f"{'; '.join(changes)}. "
                "Choose another output, or sweep over the key"
            )
        if point.files:
            entry = {**entry, "files": _files(point, entry.get("files", {}))}
            point.seeds = [
                range(seed, seed + 1) for seed, _ in (entry["files"][f.name] for f in point.files)
            ]
        seeds = merged([*point.seeds, *(range(*pair) for pair in entry["seeds"])])
        entries[point.name] = {**entry, "seeds": [[r.start, r.stop] for r in seeds]}
    columns = dict(manifest["columns"])
    for key in (key for key in points[0].swept if key not in ("env", "policy")):
        values = [_stored_value(entry["config"], key) for entry in entries.values()]
        columns[key] = _column_type([value for value in values if value is not None])
    label = points[0].config.label or manifest.get("label")
    return {**manifest, "points": entries, "columns": columns, "label": label}


def labels_of(manifest: dict[str, Any], name: str) -> dict[str, Any]:
    """The values of the columns that are the same for a whole point."""
    config = manifest["points"][name]["config"]
    labels = {"point": name, "env": config["env"]["name"], "policy": config["policy"]["name"]}
    for key, kind in manifest["columns"].items():
        value = _stored_value(config, key)
        labels[key] = (
            json.dumps(value) if kind == "str" and not isinstance(value, str | None) else value
        )
    return labels


def config_of(entry: dict[str, Any]) -> Config:
    """Rebuild a point's config. Keys that a later release added keep their defaults."""
    stored = entry["config"]
    env = stored["env"]
    config = build_config(
        {
            "env": env["name"]
            if env["name"] in options_of("env") and not env["_target_"]
            else "custom"
        }
    )
    for key, value in flattened(stored):
        if lookup(config, key) != value:
            assign(config, key, value)
    return config


def _differences(stored: dict[str, Any], given: dict[str, Any]) -> list[str]:
    old, new = dict(flattened(stored)), dict(flattened(given))
    keys = [key for key in {**old, **new} if key in old or ".options." in key]
    return [
        f"{key} was {old.get(key)!r}, is now {new.get(key)!r}"
        for key in keys
        if old.get(key) != new.get(key)
    ]


def _files(point: Point, stored: dict[str, list[Any]]) -> dict[str, list[Any]]:
    """Each file keeps its seed for good, so files added to the folder extend the run."""
    files, free = (
        dict(stored),
        max((seed + 1 for seed, _ in stored.values()), default=point.config.seed),
    )
    for path in point.files:
        try:
            digest = hashlib.sha256(read_bytes(path)).hexdigest()
        except ScenarioError:
            digest = None
        if path.name not in files:
            files[path.name], free = [free, digest], free + 1
        elif files[path.name][1] != digest:
            if not point.config.retry_errors:
                raise Refusal(
                    f"{path.name} has changed since point {point.name} ran it. Choose another "
                    "output, or set retry_errors=true if it was mended after an error"
                )
            files[path.name] = [files[path.name][0], digest]
    return files


def _stored_value(config: dict[str, Any], key: str) -> Any:
    value: Any = config
    for part in key.split("."):
        value = (
            value.get(part, value.get("options", {}).get(part)) if isinstance(value, dict) else None
        )
    return value.get("name") if isinstance(value, dict) else value


def _column_type(values: list[Any]) -> str:
    kinds = {type(value) for value in values}
    if kinds in ({bool}, {int}):
        return kinds.pop().__name__
    return "float" if kinds <= {int, float} else "str"


def _hardware() -> dict[str, Any]:
    """The driver's. Each episode records the host and device that ran it."""
    return {"system": platform.platform(), "machine": platform.machine(), "cores": os.cpu_count()}
