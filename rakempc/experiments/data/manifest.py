"""A run folder's record of its points, and how a command's points fit into it."""

import itertools
import json
from pathlib import Path
from typing import Any, cast

from omegaconf import OmegaConf

from rakempc.envs.commonroad.elements import ScenarioError
from rakempc.envs.commonroad.reader import read_bytes
from rakempc.envs.stories.proposal import Tilt
from rakempc.experiments.config.keys import assign, escaped, flattened, lookup, refusing
from rakempc.experiments.config.points import EPISODE_GROUPS, Point, merged
from rakempc.experiments.config.schema import Config, PartConfig, env_schema
from rakempc.experiments.data.migration import with_added_keys
from rakempc.experiments.data.provenance import hardware, package_versions
from rakempc.experiments.data.scenario_files import digest_of
from rakempc.experiments.data.schemas import TYPES
from rakempc.platform.errors import Refusal
from rakempc.platform.store import MANIFEST, Store


def read_manifest(store: Store) -> dict[str, Any] | None:
    """None for a folder that is missing or empty."""
    if (manifest := store.manifest()) is None:
        return None
    columns = manifest.get("columns")
    damaged = [f"point {name}" for name, entry in manifest["points"].items() if not _whole(entry)]
    if not isinstance(columns, dict) or any(str(kind) not in TYPES for kind in columns.values()):
        damaged.append("its columns")
    elif not damaged:
        damaged += [
            f"the proposal of {name}"
            for name, entry in manifest["points"].items()
            if "proposal" in entry and not _has_proposal(manifest, entry)
        ]
    if "tuning" in manifest and not _is_search(manifest["tuning"]):
        damaged.append("its search")
    if not isinstance(manifest.get("trials_of", []), list):
        damaged.append("its studies")
    if damaged:
        raise Refusal(f"{store.folder} has a damaged {MANIFEST}: {damaged[0]} cannot be read")
    for entry in manifest["points"].values():
        entry["config"] = with_added_keys(entry["config"])
    return manifest


def blank_manifest() -> dict[str, Any]:
    return {"points": {}, "columns": {}, "packages": package_versions(), "hardware": hardware()}


def extended(manifest: dict[str, Any] | None, points: list[Point]) -> dict[str, Any]:
    """A point whose config is already in the folder takes the name that it has there."""
    manifest = manifest or blank_manifest()
    entries = dict(manifest["points"])
    by_config = {
        json.dumps(entry["config"], sort_keys=True): name for name, entry in entries.items()
    }
    digests = {path: _digest(path) for path in {path for point in points for path in point.files}}
    for point in points:
        identity = point.identity
        point.name = by_config.get(json.dumps(identity, sort_keys=True), point.name)
        entry = entries.get(point.name, {"config": identity, "given": point.given, "seeds": []})
        if changes := _differences(entry["config"], identity):
            raise Refusal(
                f"point {point.name} is already in this folder with another config: "
                f"{'; '.join(changes)}. "
                "Choose another output, or sweep over the key"
            )
        if point.files:
            entry = {**entry, "files": _files(point, entry.get("files", {}), digests)}
            point.seeds = [
                range(seed, seed + 1) for seed, _ in (entry["files"][f.name] for f in point.files)
            ]
        seeds = merged([*point.seeds, *(range(*pair) for pair in entry["seeds"])])
        entries[point.name] = {**entry, "seeds": [[r.start, r.stop] for r in seeds]}
    columns = {}
    for key in [*manifest["columns"], *(k for k in points[0].swept if k not in ("env", "policy"))]:
        values = [lookup(entry["config"], key) for entry in entries.values()]
        columns[key] = _column_type([value for value in values if value is not None])
    label = points[0].config.label or manifest.get("label")
    return {**manifest, "points": entries, "columns": columns, "label": label}


def labels_of(manifest: dict[str, Any], name: str) -> dict[str, Any]:
    """The values of the columns that are the same for a whole point."""
    config = manifest["points"][name]["config"]
    labels = {"point": name, "env": config["env"]["name"], "policy": config["policy"]["name"]}
    for key, kind in manifest["columns"].items():
        value = lookup(config, key)
        labels[key] = (
            json.dumps(value) if kind == "str" and not isinstance(value, str | None) else value
        )
    return labels


def config_of(entry: dict[str, Any]) -> Config:
    """Rebuild a point's config."""
    stored = entry["config"]
    # By its keys, as the name of an env is only a label.
    tree = OmegaConf.structured(Config(env=env_schema(stored["env"])()))
    tree.policy.terms = {name: PartConfig() for name in stored["policy"].get("terms", ())}
    for key, value in flattened(stored):
        assign(tree, key, escaped(value))
    with refusing():
        return cast(Config, OmegaConf.to_object(tree))


def _whole(entry: Any) -> bool:
    try:
        config = with_added_keys(entry["config"])
        named = all(isinstance(config[group]["name"], str) for group in EPISODE_GROUPS)
        named = named and all(isinstance(key, str) for key in entry.get("given", ()))
        return named and all(range(start, stop) for start, stop in entry["seeds"])
    except (AttributeError, KeyError, TypeError, ValueError):
        return False


def _has_proposal(manifest: dict[str, Any], entry: dict[str, Any]) -> bool:
    try:
        record = manifest["proposals"][entry["proposal"]]
        sizes = [size for point, size in record["pilots"].items() if manifest["points"][point]]
        shares = [tilt[0] for tilt in record["tilts"] or () if len(tilt) == len(Tilt._fields)]
        is_whole = len(shares) == len(record["tilts"] or ()) and sum(shares) < 1
        return is_whole and min(sizes) > 0 and isinstance(record["first_seed"], int)
    except (AttributeError, KeyError, TypeError, ValueError):
        return False


def _is_search(record: Any) -> bool:
    try:
        mappings = [values for trials in record["trials"].values() for values in trials]
        mappings += [record["goal"]["at_most"], record["goal"]["at_least"], record["spaces"]]
        for winner in record["winners"].values():
            mappings.append({"file", "is_feasible"} <= winner.keys() and winner["values"])
        return all(isinstance(mapping, dict) for mapping in mappings)
    except (AttributeError, KeyError, TypeError):
        return False


def _differences(stored: dict[str, Any], given: dict[str, Any]) -> list[str]:
    old, new = dict(flattened(stored)), dict(flattened(given))

    def change(key: str) -> str:
        before = f"was {old[key]!r}" if key in old else "is not recorded"
        return f"{key} {before}, is now {new.get(key)!r}"

    return [
        "its story has changed" if key == "env.story" else change(key)
        for key in {**old, **new}
        if old.get(key) != new.get(key) or (key not in old and not key.startswith("cluster."))
    ]


def _files(
    point: Point, stored: dict[str, list[Any]], digests: dict[Path, str | None]
) -> dict[str, list[Any]]:
    """Each file keeps its seed for good, so files added to the folder extend the run."""
    files = dict(stored)
    free = itertools.count(
        max((seed + 1 for seed, _ in stored.values()), default=point.config.seed)
    )
    for path in point.files:
        seed = stored[path.name][0] if path.name in stored else next(free)
        files[path.name] = [seed, digests[path]]
    return files


def _digest(path: Path) -> str | None:
    try:
        return digest_of(read_bytes(path))
    except ScenarioError:
        return None


def _column_type(values: list[Any]) -> str:
    kinds = {type(value) for value in values}
    if kinds in ({bool}, {int}):
        return kinds.pop().__name__
    return "float" if kinds <= {int, float} else "str"
