"""A run folder's record of its points, and how a command's points fit into it."""

import hashlib
import itertools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from omegaconf import OmegaConf

from rakempc import domains
from rakempc.conf.schema import SCHEMAS, PartConfig, env_schema
from rakempc.experiments.config.groups import GROUPS
from rakempc.experiments.config.keys import assign, escaped, flattened, lookup, refusing
from rakempc.experiments.config.points import Point, merged
from rakempc.experiments.data.provenance import hardware, package_versions
from rakempc.experiments.data.schemas import ALL_TYPES, TYPES
from rakempc.experiments.domain import Domain, Logged
from rakempc.experiments.metric import Metric
from rakempc.platform.errors import Refusal
from rakempc.platform.store import MANIFEST, Store


class Additions(NamedTuple):
    """The columns that a command brings, as trying its envs and metrics has shown them."""

    metrics: Sequence[Metric] = ()
    logged: Logged = {}  # noqa: RUF012


NO_ADDITIONS = Additions()


def read_manifest(store: Store) -> dict[str, Any] | None:
    """None for a folder that is missing or empty."""
    if (manifest := store.manifest()) is None:
        return None
    if (name := manifest.get("domain", domains.DEFAULT)) not in domains.NAMES:
        raise Refusal(f"{store.folder} is of the unknown domain {name!r}: upgrade rakempc")
    columns, domain = manifest.get("columns"), domains.named(name)
    damaged = [f"point {key}" for key, e in manifest["points"].items() if not _whole(e, name)]
    if not isinstance(columns, dict) or any(str(kind) not in TYPES for kind in columns.values()):
        damaged.append("its columns")
    elif not damaged:
        damaged += domain.sampling.damage(manifest) + _damaged_additions(manifest)
    if "tuning" in manifest and not _is_search(manifest["tuning"]):
        damaged.append("its search")
    if not isinstance(manifest.get("trials_of", []), list):
        damaged.append("its studies")
    if damaged:
        raise Refusal(f"{store.folder} has a damaged {MANIFEST}: {damaged[0]} cannot be read")
    for entry in manifest["points"].values():
        entry["config"] = domain.with_added_keys(entry["config"])
    return manifest


def blank_manifest(domain: str | None = None) -> dict[str, Any]:
    made_with = {"packages": package_versions(domains.named(domain).packages)}
    empty = {"domain": domain or domains.DEFAULT, "points": {}, "columns": {}}
    return empty | made_with | {"hardware": hardware()}


def metrics_of(manifest: dict[str, Any]) -> dict[str, Metric]:
    """The domain's as this version has them, and then the user's."""
    own = [Metric.of(stored) for stored in manifest.get("metrics", ()) if stored.get("function")]
    return {**domains.named(manifest.get("domain")).metrics, **{m.name: m for m in own}}


def extended(
    manifest: dict[str, Any] | None, points: list[Point], additions: Additions = NO_ADDITIONS
) -> dict[str, Any]:
    """A point whose config is already in the folder takes the name that it has there."""
    manifest = manifest or blank_manifest(points[0].config.domain)
    require_domain(manifest, points[0].config.domain)
    manifest = _with_additions(manifest, additions)
    entries = dict(manifest["points"])
    by_config = {
        json.dumps(entry["config"], sort_keys=True): name for name, entry in entries.items()
    }
    domain, paths = domains.named(manifest.get("domain")), {f for p in points for f in p.files}
    digests = {path: _digest(domain, path) for path in paths}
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


def require_domain(manifest: dict[str, Any], name: str | None) -> None:
    ours, theirs = name or domains.DEFAULT, manifest.get("domain", domains.DEFAULT)
    if ours != theirs:
        raise Refusal(f"output: holds a {theirs} run, and this is a {ours} one. Choose another")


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


def config_of(entry: dict[str, Any]) -> Any:
    """Rebuild a point's config."""
    stored = entry["config"]
    schema = SCHEMAS[stored.get("domain", domains.DEFAULT)]
    # By its keys, as the name of an env is only a label.
    tree = OmegaConf.structured(schema(env=env_schema(stored["env"])()))
    for name in stored["policy"].get("terms", ()):
        tree.policy.terms[name] = PartConfig()
    for key, value in flattened(stored):
        assign(tree, key, escaped(value))
    with refusing():
        return OmegaConf.to_object(tree)


def digest_of(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _with_additions(manifest: dict[str, Any], additions: Additions) -> dict[str, Any]:
    metrics, logged = metrics_of(manifest), dict(manifest.get("logged", {}))
    for metric in additions.metrics:
        before = metrics.get(metric.name, metric)
        if (before.function, before.kind) != (metric.function, metric.kind):
            raise Refusal(
                f"metrics.{metric.name}: in this folder it is the {before.kind} of "
                f"{before.function}. Give the new one another name"
            )
        metrics[metric.name] = metric
    for name, form in additions.logged.items():
        if logged.setdefault(name, form) != form:
            raise Refusal(f"output: its column {name} holds {logged[name]}, and not {form}")
    stored = {"metrics": [metric.stored() for metric in metrics.values()]}
    return manifest | stored | ({"logged": logged} if logged else {})


def _damaged_additions(manifest: dict[str, Any]) -> list[str]:
    try:
        metrics_of(manifest)
        "".join(
            d for own in manifest.get("fingerprints_of_metrics", {}).values() for d in own.values()
        )
    except (AttributeError, TypeError, ValueError):
        return ["its metrics"]
    logged = manifest.get("logged", {})
    is_whole = isinstance(logged, dict) and all(str(kind) in ALL_TYPES for kind in logged.values())
    return [] if is_whole else ["its columns"]


def _whole(entry: Any, domain: str) -> bool:
    try:
        config = domains.named(domain).with_added_keys(entry["config"])
        groups = set(SCHEMAS[domain].IDENTITY) & set(GROUPS)
        texts = [*entry.get("given", ()), *entry.get("changes", ())]
        texts += entry.get("fingerprint", {}).values()
        named = all(isinstance(config[group]["name"], str) for group in groups)
        named = named and config.get("domain", domains.DEFAULT) == domain
        named = named and all(isinstance(text, str) for text in texts)
        return named and all(range(start, stop) for start, stop in entry["seeds"])
    except (AttributeError, KeyError, TypeError, ValueError):
        return False


def _is_search(record: Any) -> bool:
    try:
        mappings = [values for trials in record["trials"].values() for values in trials]
        mappings += [record["goal"]["at_most"], record["goal"]["at_least"], record["spaces"]]
        mappings += record.get("failed", {}).values()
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


def _digest(domain: Domain, path: Path) -> str | None:
    try:
        return digest_of(domain.stamp_of(path))
    except Refusal:
        return None


def _column_type(values: list[Any]) -> str:
    kinds = {type(value) for value in values}
    if kinds in ({bool}, {int}):
        return kinds.pop().__name__
    return "float" if kinds <= {int, float} else "str"
