"""Tries what a config names before any actor starts: targets, options and a lone scenario file."""

import inspect
import json
from dataclasses import asdict
from pkgutil import resolve_name
from typing import Any

from rakempc.envs.commonroad.elements import ScenarioError
from rakempc.envs.commonroad.reader import read_scenario
from rakempc.envs.stories import STORIES
from rakempc.experiments.config.groups import nearest
from rakempc.experiments.config.points import Point
from rakempc.experiments.config.schema import HighwayConfig, TrafficConfig
from rakempc.experiments.factory import make_envs
from rakempc.mpc.idm_policy import IdmPolicy
from rakempc.mpc.tree_policy import KINDS
from rakempc.platform.errors import Refusal


def preflight(points: list[Point]) -> None:
    tried = set()
    for point in points:
        env, policy = point.config.env, point.config.policy
        for group, chosen in (("env", env), ("policy", policy)):
            if chosen._target_:
                _check_call(group, _resolve(group, chosen._target_), chosen.options)
        if not policy._target_:
            _check_name("policy.name", policy.name, [*KINDS, "idm"])
            if policy.name == "idm":
                _check_call("policy", IdmPolicy, policy.options)
        if (key := json.dumps(asdict(env))) not in tried:
            tried.add(key)
            _check_env(point)


def _check_env(point: Point) -> None:
    env = point.config.env
    if isinstance(env, TrafficConfig):
        _check_name("env.name", env.name, list(STORIES))
    try:
        if isinstance(env, HighwayConfig):
            make_envs(point.config, 1).reset(seed=0)
        elif point.files and str(point.files[0]) == env.path:
            read_scenario(point.files[0])
    except ScenarioError as error:
        raise Refusal(f"env.path: {error}") from None
    except Exception as error:  # highway-env has no error class of its own
        raise Refusal(f"env: {env.name} cannot be built: {error}") from None


def _check_name(key: str, name: str, valid: list[str]) -> None:
    if name not in valid:
        raise Refusal(f"{key}: unknown name {name!r}; did you mean {nearest(name, valid)}?")


def _resolve(group: str, target: str) -> Any:
    try:
        return resolve_name(target)
    except Exception as error:  # importing runs the user's code
        raise Refusal(
            f"{group}._target_: cannot import {target}: {error.__cause__ or error}".splitlines()[0]
        ) from None


def _check_call(group: str, target: Any, options: dict[str, Any]) -> None:
    try:
        inspect.signature(target).bind(**options)
    except TypeError as error:
        raise Refusal(f"{group}.options: {error}") from None
