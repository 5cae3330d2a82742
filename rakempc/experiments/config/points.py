"""Expands overrides into the points of a sweep, and checks every one."""

import itertools
import json
import math
import os
from dataclasses import asdict, dataclass, field
from importlib import resources
from pathlib import Path
from typing import Any

from rakempc.experiments.config.checks import MAX_EPISODES, check
from rakempc.experiments.config.compose import build_config
from rakempc.experiments.config.files import is_experiment_file, read_experiment
from rakempc.experiments.config.groups import options_of, require_name
from rakempc.experiments.config.keys import flattened, lookup
from rakempc.experiments.config.overrides import MAX_POINTS, Axis, Overrides, parse_overrides
from rakempc.experiments.config.schema import Config
from rakempc.platform.errors import Refusal
from rakempc.platform.paths import absolute_path

EPISODE_GROUPS = ("env", "policy", "tree", "solver")
BENCHMARK_KEYS = ("cluster.batch", "cluster.actors")
_SEED_KEYS = ("seed", "episodes")


@dataclass
class Point:
    name: str
    config: Config
    swept: list[str]
    seeds: list[range]
    files: list[Path]  # for env=commonroad: the file of each seed, from `config.seed` on
    given: list[str] = field(default_factory=list)  # the user's keys, groups and experiment

    @property
    def episodes(self) -> int:
        return sum(map(len, self.seeds))

    @property
    def identity(self) -> dict[str, Any]:
        """All that decides an episode, as the manifest stores it."""
        identity = {group: asdict(getattr(self.config, group)) for group in EPISODE_GROUPS}
        if measured := [key for key in BENCHMARK_KEYS if key in self.swept]:
            identity["cluster"] = {
                key.partition(".")[2]: lookup(self.config, key) for key in measured
            }
        return json.loads(json.dumps(identity))


def load_points(words: list[str], multirun: bool = False) -> list[Point]:
    """`words` are an optional experiment file and `key=value` overrides, which win."""
    overrides: Overrides = {}
    for word in filter(is_experiment_file, words):
        overrides |= read_experiment(Path(word))
    overrides |= parse_overrides([w for w in words if not is_experiment_file(w)], multirun)
    given = sorted({key for key, _ in flattened(overrides)} - {"experiment"})
    if (experiment := overrides.pop("experiment", None)) is not None:
        if isinstance(experiment, Axis):
            raise Refusal("experiment: cannot be swept")
        name = require_name("experiment", experiment, options_of("experiment"))
        given.append(f"experiment={name}")
        with resources.as_file(resources.files("rakempc.conf") / f"experiment/{name}.yaml") as path:
            overrides = read_experiment(path) | overrides
    points = expand(overrides)
    for point in points:
        point.given = given
    return points


def expand(overrides: Overrides) -> list[Point]:
    axes = {key: value.values for key, value in overrides.items() if isinstance(value, Axis)}
    for key, values in axes.items():
        if not values:
            raise Refusal(f"{key}: the sweep has no values")
        if key in ("output", "label", "report", "retry_errors") or (
            key.startswith("cluster") and key not in BENCHMARK_KEYS
        ):
            raise Refusal(f"{key}: is the same for a whole run and cannot be swept")
    if math.prod(map(len, axes.values())) > MAX_POINTS:
        raise Refusal(f"sweep: {' x '.join(axes)} has more than the limit of {MAX_POINTS} points")
    swept = [key for key in axes if key not in _SEED_KEYS]
    points: dict[str, Point] = {}
    for choice in itertools.product(*axes.values()):
        config = build_config(overrides | dict(zip(axes, choice, strict=True)))
        check(config)
        files = _scenario_files(config)
        point = Point(name_of(config, swept), config, swept, [], files)
        known = points.setdefault(point.name, point)
        if known is not point and (
            known.identity != point.identity or (files and known.config.seed != config.seed)
        ):
            raise Refusal(f"sweep: two different points would both be named {point.name}")
        known.seeds = merged(
            [*known.seeds, range(config.seed, config.seed + (len(files) or config.episodes))]
        )
    if sum(point.episodes for point in points.values()) > MAX_EPISODES:
        raise Refusal(f"episodes: the sweep has more than the limit of {MAX_EPISODES} in all")
    return list(points.values())


def name_of(config: Config, swept: list[str]) -> str:
    parts = [
        f"{key}={_shown(lookup(config, key))}" for key in swept if key not in ("env", "policy")
    ]
    return "-".join([config.env.name, config.policy.name, *parts])


def merged(ranges: list[range]) -> list[range]:
    union: list[range] = []
    for seeds in sorted(ranges, key=lambda r: r.start):
        if union and seeds.start <= union[-1].stop:
            union[-1] = range(union[-1].start, max(seeds.stop, union[-1].stop))
        else:
            union.append(seeds)
    return union


def _shown(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))


def _scenario_files(config: Config) -> list[Path]:
    if not getattr(config.env, "path", None):
        return []
    path = absolute_path(config.env.path)
    config.env.path = str(path)
    if not os.path.exists(path):
        raise Refusal(f"env.path: {path} does not exist")
    if not path.is_dir():
        return [path]
    files = sorted(
        f for f in path.iterdir() if f.suffix.lower() == ".xml" and not f.name.startswith(".")
    )
    if not files:
        raise Refusal(f"env.path: {path} holds no .xml files")
    return files
