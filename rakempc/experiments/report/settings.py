"""What tells a report's points apart, and its runs."""

import hashlib
import json
from collections import Counter
from datetime import UTC, datetime
from typing import Any

import pyarrow.compute as pc

from rakempc.experiments.analysis.statistics import same_env
from rakempc.experiments.config.keys import flattened
from rakempc.experiments.data.results import Run
from rakempc.experiments.report.exhibits import Table
from rakempc.experiments.report.tables import Grid

_ABSENT = "-"
_MOST_NAMED = 8  # settings, in a sentence
Settings = dict[str, str]


def settings_tables(run: Run) -> list[Table]:
    """One for the envs, and one for all else. Points with the same settings have one entry."""
    envs, others = dict[str, Settings](), dict[str, Settings]()
    for point, settings in _settings(run).items():
        of_env = {key: value for key, value in settings.items() if key.startswith("env.")}
        envs[point], others[point] = of_env, {k: v for k, v in settings.items() if k not in of_env}
    for settings in envs.values():
        del settings["env.name"]  # which heads its entry
    env_names = {point: entry["config"]["env"]["name"] for point, entry in run.points.items()}
    grids = {
        ("settings", "Settings that differ"): _grid(others, {p: run.short(p) for p in others}),
        ("env-settings", "Settings of the envs that differ"): _grid(envs, env_names),
    }
    return [Table(*names, grid, is_prose=True) for names, grid in grids.items() if grid.rows]


def settings_by_point(run: Run) -> dict[str, dict[str, str | None]]:
    """Those that are not the same for all."""
    keys = _differing(list((settings := _settings(run)).values()))
    return {point: {key: own.get(key) for key in keys} for point, own in settings.items()}


def runs_table(run: Run) -> Table:
    """Of a report on several."""
    facts = {tag: _facts(member) for tag, member in run.members.items()}
    always = "folder", "begun", "episodes", "rakempc"
    keys = dict.fromkeys([*always, *_differing(list(facts.values()))])
    rows = [[(key, ""), *((own.get(key, _ABSENT), "") for own in facts.values())] for key in keys]
    note = "Packages and devices are listed where they differ."
    return Table("runs", "The runs", Grid(["", *facts], rows), note, is_prose=True)


def between_runs(run: Run) -> list[str]:
    """Sentences on how the runs differ, other than by what they ran."""
    facts = [_facts(member) for member in run.members.values()]
    versions = [
        f"{key} ({', '.join(own.get(key, 'none') for own in facts)})"
        for key in _differing(facts)
        if key not in ("folder", "begun", "episodes")
    ]
    found = []
    if versions:
        found.append(f"The runs differ in their versions or devices: {'; '.join(versions)}.")
    settings, firsts = _settings(run), dict[str, str]()
    changed, apart = dict[str, None](), dict[str, None]()
    for point in run.points:
        first = firsts.setdefault(run.source_of(point)[1], point)
        changed |= dict.fromkeys(_differing([settings[first], settings[point]]))
        if not same_env(run, first, point):
            apart[run.points[point]["config"]["env"]["name"]] = None
    if keys := [key for key in changed if key != "version"]:
        more = f" and {len(keys) - _MOST_NAMED} more" * (len(keys) > _MOST_NAMED)
        named = ", ".join(keys[:_MOST_NAMED]) + more
        found.append(f"Points of the same name differ in their settings: {named}.")
    found += [
        f"{env} is not the same env in every run, and is compared only where it is."
        for env in apart
    ]
    return found + [
        f"The metric {name} is another function in each run, and is left out."
        for name in run.ambiguous
    ]


def _settings(run: Run) -> dict[str, Settings]:
    """With the versions that ran each point, and digests for what is too long to show."""
    ran = run.episodes(["point", "version"]).group_by("point").aggregate([("version", "distinct")])
    versions = {row["point"]: sorted(row["version_distinct"]) for row in ran.to_pylist()}
    found = {}
    for point, entry in run.points.items():
        own = {key: _text(value) for key, value in flattened(entry["config"])}
        if entry["config"]["env"].get("story"):
            own["env.story"] = _digest(entry["config"]["env"]["story"])
        if "files" in entry:
            own["env.scenarios"] = f"{len(entry['files'])}, {_digest(entry['files'])}"
        own |= {
            f"contents of {name}": _digest(d) for name, d in entry.get("fingerprint", {}).items()
        }
        found[point] = own | ({"version": ", ".join(versions[point])} if point in versions else {})
    return found


def _grid(by_point: dict[str, Settings], short: dict[str, str]) -> Grid:
    """Whichever there are fewer of, settings or entries, go across."""
    alike: dict[str, list[str]] = {}
    for point, settings in by_point.items():
        alike.setdefault(json.dumps(settings, sort_keys=True), []).append(point)
    entries, everywhere = {}, Counter(short.values())
    for points in alike.values():
        here = Counter(short[point] for point in points)  # a short name must mean one entry
        names = dict.fromkeys(
            short[p] if here[short[p]] == everywhere[short[p]] else p for p in points
        )
        entries[", ".join(names)] = by_point[points[0]]
    keys = _differing(list(entries.values()))
    rows = [[name, *(own.get(key, _ABSENT) for key in keys)] for name, own in entries.items()]
    rows.insert(0, ["", *keys])
    if len(keys) > len(entries):
        rows = [list(column) for column in zip(*rows, strict=True)]
    return Grid(rows[0], [[(text, "") for text in row] for row in rows[1:] if keys])


def _differing(settings: list[Settings]) -> list[str]:
    keys = dict.fromkeys(key for own in settings for key in own)
    return [key for key in keys if len({own.get(key) for own in settings}) > 1]


def _facts(run: Run) -> Settings:
    episodes = run.episodes(["started_at", "version", "device"])
    begun = pc.min(episodes["started_at"]).as_py()
    packages = {name: str(v) for name, v in run.manifest.get("packages", {}).items() if v}
    versions, devices = (
        ", ".join(sorted(filter(None, episodes[name].unique().to_pylist())))
        for name in ("version", "device")
    )
    return packages | {
        "folder": str(run),
        "begun": f"{datetime.fromtimestamp(begun, UTC):%Y-%m-%d %H:%M} UTC" if begun else _ABSENT,
        "episodes": str(len(episodes)),
        "rakempc": versions or packages.get("rakempc", _ABSENT),
        "devices": devices,
    }


def _text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _digest(value: Any) -> str:
    return "digest " + hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:8]
