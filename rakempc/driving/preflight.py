"""Tries what a driving config names: its targets, its parts, its env or a lone scenario file."""

import json
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from rakempc.conf.schema import Config, HighwayConfig, SumoConfig, TrafficConfig
from rakempc.driving.config.parts import drivers_of, kind_of, parts_of, place_of, story_document
from rakempc.driving.episodes.factory import make_envs, make_part, make_policy
from rakempc.driving.scenario_files import read_bytes
from rakempc.envs import Scene, Vehicle
from rakempc.envs.motion.delay import delay_steps
from rakempc.envs.recorded import ScenarioError
from rakempc.envs.scene import USER_SLOTS
from rakempc.envs.stories import STORIES, StoryError
from rakempc.envs.stories.simulator import TrafficVectorEnv
from rakempc.envs.sumo import SumoError
from rakempc.experiments.config import targets
from rakempc.experiments.config.groups import require_name
from rakempc.experiments.config.points import Point
from rakempc.mpc.parts import PartError
from rakempc.mpc.policies.idm_policy import IdmPolicy
from rakempc.mpc.policies.trial import try_parts
from rakempc.mpc.predict.oracle import Oracle
from rakempc.mpc.settings import KINDS
from rakempc.platform.errors import Refusal

_DRAWS = 500


def preflight(points: list[Point]) -> None:
    tried = set()
    for point in points:
        if (
            key := json.dumps([asdict(point.config.env), point.config.policy.seen_users])
        ) not in tried:
            tried.add(key)
            _check_env(point)
        check_values(point)
    policies = [point.config.policy for point in points]
    if policies[0].options and not any(p._target_ or kind_of(p) == "idm" for p in policies):
        raise Refusal(
            f"policy.options.{next(iter(policies[0].options))}: policy={policies[0].name} takes no "
            "options; its keys are policy.alpha, policy.weights.* and policy.model.*"
        )


def undrivable(points: list[Point]) -> list[str]:
    """A sentence for each story whose ego may start where no policy could save it."""
    found = []
    stories = {
        json.dumps([env.story, env.options]): point
        for point in points
        if isinstance(env := point.config.env, TrafficConfig)
        if env.options or (env.story or env.name) not in STORIES
    }
    for point in stories.values():
        env, first = point.config.env, point.config.seed
        starts = dict[str, tuple[str, list[int]]]()  # by where: the key to blame, and the seeds
        with _blaming_the_story(env):
            trial = TrafficVectorEnv(_DRAWS, story_document(env), 0, resolve=_stand_in)
            info = trial.reset(seed=first)[1]
        for k, user in zip(*np.nonzero(trial.touched()), strict=True):
            name = trial.setups[k].users[user].name
            key = name if name.startswith("traffic") and "[" in name else f"users.{name}"
            starts.setdefault(f"inside {key}", (key, []))[1].append(first + k)
        if (off_road := info["starts_off_road"]).any():
            starts["off the road"] = "ego.y", (first + np.flatnonzero(off_road)).tolist()
        found += [
            f"{place_of(env, key)}: {env.name} cannot be driven, as the ego starts {where} in "
            f"{len(seeds)} of {_DRAWS} draws, such as seed {seeds[0]}"
            for where, (key, seeds) in starts.items()
        ]
    return found


@contextmanager
def _blaming_the_story(env: TrafficConfig) -> Iterator[None]:
    try:
        yield
    except StoryError as error:
        raise Refusal(f"{place_of(env, error.key)}: {error}") from error.__cause__


def _stand_in(name: str) -> Any:
    """For a driver in Python, which has no say in where anybody starts and may be slow to build."""
    return lambda **options: SimpleNamespace(drive=lambda view: view.suggested)


def _try_drivers(point: Point) -> None:
    """Those in Python are built, and drive a few steps."""
    with _blaming_the_story(point.config.env):
        envs = make_envs(point.config, 1)
        envs.reset(seed=point.config.seed)
        for _ in range(3):
            envs.step(np.zeros((1, 2)))


def check_values(point: Point) -> None:
    """The policy and its parts take the values that this point gives them."""
    check_targets(point.config)
    if any(part._target_ for part in parts_of(point.config.policy).values()):
        _try_parts(point)


def check_targets(config: Config) -> None:
    """The env and the policy can be found, and take the options that they are given."""
    policy = config.policy
    for group, chosen in (("env", config.env), ("policy", policy)):
        if chosen._target_:
            targets.require(group, chosen._target_, chosen.options)
    for key, part in parts_of(policy).items():
        if part._target_:
            targets.require(key, part._target_, part.options)
            try:
                instance = make_part(part)
            except Exception as error:  # the user's code
                cause = targets.cause_of(error)
                raise Refusal(f"{key}: {part._target_} cannot be built: {cause}") from error
            if instance is None or isinstance(instance, Oracle):
                advice = "it must return the part" if instance is None else f"write {key}=oracle"
                raise Refusal(f"{key}: {part._target_} is of no use here; {advice}")
    key = "policy.kind" if policy.kind else "policy.name"
    if not policy._target_ and require_name(key, kind_of(policy), [*KINDS, "idm"]) == "idm":
        targets.require_options("policy", IdmPolicy, policy.options)
        try:
            IdmPolicy(**policy.options)
        except ValueError as error:
            raise Refusal(f"policy.options.{error}") from None


def _try_parts(point: Point) -> None:
    """On the first Scenes of a few episodes of its own env."""
    try:
        files = [(path, read_bytes(path)) for path in point.files[:1]] * 3
        with closing(make_envs(point.config, 3, files)) as envs:
            scene = Scene.of(envs.reset(seed=point.seeds[0].start)[0])
    except Exception:  # its episodes will say why
        envs = TrafficVectorEnv(3, seen_users=point.config.policy.seen_users)
        scene = Scene.of(envs.reset(seed=0)[0])
    try:
        policy: Any = make_policy(point.config)
        policy.tell_oracle(envs)
        try_parts(policy, scene)
    except PartError as error:
        raise Refusal(str(error)) from error.__cause__


def _check_env(point: Point) -> None:
    env = point.config.env
    if isinstance(env, TrafficConfig) and not env.story:
        require_name("env.name", env.name, list(STORIES))
    if drivers_of(env):
        _try_drivers(point)
    try:
        if isinstance(env, HighwayConfig | SumoConfig):
            with closing(make_envs(point.config, 1)) as envs:
                envs.reset(seed=0)
                envs.step(np.zeros((1, 2)))
        elif point.files and Path(env.path).is_relative_to(point.files[0]):
            make_envs(point.config, 1, [(point.files[0], read_bytes(point.files[0]))])
        elif isinstance(env, TrafficConfig):
            delay_steps(Vehicle(delay=env.delay))
        elif env._target_ and point.config.policy.seen_users != USER_SLOTS:
            with closing(make_envs(point.config, 1)) as envs:
                envs.reset(seed=point.config.seed)
    except Refusal:
        raise
    except ScenarioError as error:
        raise Refusal(f"env.path: {error}") from None
    except SumoError as error:
        raise Refusal(f"env={env.name}: {error}") from None
    except Exception as error:  # highway-env has no error class of its own
        raise Refusal(f"env: {env.name} cannot be built: {error}") from None
