"""Expands overrides into the points of a sweep, and checks every one."""

import itertools
import json
import math
from dataclasses import asdict, dataclass, field
from importlib import resources
from pathlib import Path
from typing import Any

from rakempc.conf.schema import CommonConfig
from rakempc.domains import rules_of
from rakempc.experiments.config.checks import MAX_EPISODES, check
from rakempc.experiments.config.compose import Composer
from rakempc.experiments.config.files import is_experiment_file, read_experiment
from rakempc.experiments.config.groups import options_of, require_option
from rakempc.experiments.config.hydra_groups import composed
from rakempc.experiments.config.keys import flattened, lookup
from rakempc.experiments.config.overrides import (
    ANY_VALUE,
    MAX_POINTS,
    Axis,
    Overrides,
    parse_overrides,
    removed,
)
from rakempc.experiments.config.own_env import with_domain
from rakempc.experiments.config.rules import Unused
from rakempc.experiments.config.targets import is_env_id
from rakempc.platform.errors import Refusal

BENCHMARK_KEYS = ("cluster.batch", "cluster.actors")
_SEED_KEYS = ("seed", "episodes")
_RUN_KEYS = (
    "output",
    "label",
    "report",
    "retry_errors",
    "allow_changes",
    "record",
    "domain",
    "metrics",
)


@dataclass
class Point:
    name: str
    config: Any  # a CommonConfig, of its domain's schema
    swept: list[str]
    seeds: list[range]
    files: list[Path]  # if the env is made of files: that of each seed, from `config.seed` on
    given: list[str] = field(default_factory=list)  # the user's keys, groups and experiment

    @property
    def episodes(self) -> int:
        return sum(map(len, self.seeds))

    @property
    def identity(self) -> dict[str, Any]:
        """All that decides an episode, as the manifest stores it."""
        identity = {key: getattr(self.config, key) for key in self.config.IDENTITY}
        if measured := [key for key in BENCHMARK_KEYS if key in self.swept]:
            identity["cluster"] = {
                key.partition(".")[2]: lookup(self.config, key) for key in measured
            }
        return json.loads(json.dumps(identity, default=asdict))


def load_points(
    words: list[str], multirun: bool = False, config_dir: Path | None = None
) -> list[Point]:
    return points_of(*load_overrides(words, multirun, config_dir), config_dir)


def load_overrides(
    words: list[str], multirun: bool, config_dir: Path | None
) -> tuple[Overrides, list[str]]:
    """`words` are an optional experiment file and `key=value` overrides, which win."""
    filed: Overrides = {}
    for word in filter(is_experiment_file, words):
        filed |= read_experiment(Path(word), config_dir)
    typed = parse_overrides([w for w in words if not is_experiment_file(w)], multirun, config_dir)
    return merged_overrides(filed, typed, config_dir)


def merged_overrides(
    filed: Overrides, typed: Overrides, config_dir: Path | None
) -> tuple[Overrides, list[str]]:
    """An `experiment`'s, then a file's, then the typed ones. Also what the user gave."""
    if typed.pop("~experiment", None):
        filed = removed(filed, "~experiment", ANY_VALUE)
    given = sorted({key.lstrip("~") for key, _ in flattened(filed | typed)} - {"experiment"})
    if (experiment := (filed | typed).get("experiment")) is not None:
        if isinstance(experiment, Axis):
            raise Refusal("experiment: cannot be swept")
        name = require_option("experiment", experiment, config_dir)
        given.append(f"experiment={name}")
        is_ours = name in options_of("experiment")
        folder: Any = resources.files("rakempc.conf") if is_ours else config_dir
        with resources.as_file(folder / f"experiment/{name}.yaml") as path:
            filed = read_experiment(path, config_dir) | filed
    for key, value in typed.items():
        filed = removed(filed, key, value) if key.startswith("~") else filed | {key: value}
    return {key: value for key, value in filed.items() if key != "experiment"}, given


def points_of(overrides: Overrides, given: list[str], config_dir: Path | None) -> list[Point]:
    if config_dir:
        composed.cache_clear()  # its files may have been edited since the last run of this process
    points = expand(with_domain(overrides, config_dir), config_dir)
    for point in points:
        point.given = given
    return points


def expand(overrides: Overrides, config_dir: Path | None = None) -> list[Point]:
    axes = {key: value.values for key, value in overrides.items() if isinstance(value, Axis)}
    for key, values in axes.items():
        if not values:
            raise Refusal(f"{key}: the sweep has no values")
        if key.partition(".")[0] in (*_RUN_KEYS, "cluster") and key not in BENCHMARK_KEYS:
            raise Refusal(f"{key}: is the same for a whole run and cannot be swept")
    if math.prod(map(len, axes.values())) > MAX_POINTS:
        raise Refusal(f"sweep: {' x '.join(axes)} has more than the limit of {MAX_POINTS} points")
    swept = [key for key in axes if key not in _SEED_KEYS]
    points: dict[str, Point] = {}
    composer = Composer(overrides, config_dir)
    useless: Unused = {}
    for choice in itertools.product(*axes.values()):
        point, verdicts = point_for(composer, dict(zip(axes, choice, strict=True)), swept)
        config, files = point.config, point.files
        for key, why in verdicts.items():
            useless[key] = useless.get(key, why) and why
        known = points.setdefault(point.name, point)
        if known is not point and (
            known.identity != point.identity or (files and known.config.seed != config.seed)
        ):
            raise Refusal(f"sweep: two different points would both be named {point.name}")
        known.seeds = merged(
            [*known.seeds, range(config.seed, config.seed + (len(files) or config.episodes))]
        )
    for key in filter(useless.get, useless):
        raise Refusal(f"{key}: {useless[key]}")
    for point in points.values():
        rules_of(point.config.domain).check_episodes(point.config, point.episodes)
    _require_one_run([point.config for point in points.values()])
    if sum(point.episodes for point in points.values()) > MAX_EPISODES:
        raise Refusal(f"episodes: the sweep has more than the limit of {MAX_EPISODES} in all")
    return list(points.values())


def point_for(composer: Composer, chosen: Overrides, swept: list[str]) -> tuple[Point, Unused]:
    """It has no seeds yet. Also, for each key that some points cannot use, why this one cannot."""
    config = composer.config(chosen)
    check(config)
    rules, given = rules_of(config.domain), dict(flattened(composer.overrides | chosen))
    unused = rules.settle(config, given, composer.config_dir)
    return Point(name_of(config, swept), config, swept, [], rules.files(config)), unused


def name_of(config: CommonConfig, swept: list[str]) -> str:
    parts = [
        f"{key}={_shown(lookup(config, key))}" for key in swept if key not in ("env", "policy")
    ]
    marks = [m for m in rules_of(config.domain).marks(config) if not any(m in p for p in parts)]
    return "-".join([config.env.name, config.policy.name, *marks, *parts])


def targets_of(config: CommonConfig) -> list[str]:
    """The classes, functions and registered ids that decide its episodes."""
    names = [config.env._target_, config.policy._target_, *rules_of(config.domain).targets(config)]
    registered = str(config.env.options.get("id"))
    return list(filter(None, [*names, registered if is_env_id(registered) else None]))


def merged(ranges: list[range]) -> list[range]:
    union: list[range] = []
    for seeds in sorted(ranges, key=lambda r: r.start):
        if union and seeds.start <= union[-1].stop:
            union[-1] = range(union[-1].start, max(seeds.stop, union[-1].stop))
        else:
            union.append(seeds)
    return union


def _require_one_run(configs: list[CommonConfig]) -> None:
    """An interpolation could make these differ by point."""
    keys = [*_RUN_KEYS, *(f"cluster.{name}" for name in vars(configs[0].cluster))]
    for key in (key for key in keys if key not in BENCHMARK_KEYS):
        if len(values := {str(lookup(config, key)) for config in configs}) > 1:
            found = " and ".join(sorted(values)[:2])
            raise Refusal(f"{key}: is the same for a whole run, but the sweep makes it {found}")


def _shown(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))
