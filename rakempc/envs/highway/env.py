"""Builds one of highway-env's scenarios with continuous actions."""

import importlib
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import load_env_creator

from rakempc.envs.adapter import SceneEnv
from rakempc.envs.highway.adapter import HighwayAdapter
from rakempc.envs.highway.isolation import IsolatedEnv, driver_constants
from rakempc.envs.highway.options import TWINS, action_config, check_options, settled, vehicle_of
from rakempc.envs.scene import USER_SLOTS

_IDLE = 1
# By the module that they are in.
_CANNOT_DRIVE = {
    "parking_env": "it has no lane to follow, and the ego never reverses",
    "lane_keeping_env": "its car can only steer, and starts off the road",
    "random_road_env": "it ends in a parking place, by a way that needs reversing",
}
_OWN_DESTINATIONS = {"exit_env": "exit", "roundabout_env": "nxr"}


def make_highway_env(
    scenario: str = "highway-fast-v0",
    duration: float = 30.0,
    destination: str | None = None,
    speed_limit: float | None = None,
    policy_frequency: int = 5,
    options: dict[str, Any] | None = None,
    render_mode: str | None = None,
    delay: float = 0.0,
    seen_users: int = USER_SLOTS,
) -> SceneEnv:
    """`options` go to highway-env's own config. `destination` is a node of its road network."""
    base: Any
    base, own = registered(scenario)
    homes = (kind.__module__.removeprefix("highway_env.envs.") for kind in base.__mro__)
    module = next((home for home in homes if home.endswith("_env")), "")
    if module in _CANNOT_DRIVE:
        raise ValueError(f"{scenario} cannot be driven: {_CANNOT_DRIVE[module]}")
    given = {"duration": duration, "destination": destination, "policy_frequency": policy_frequency}
    # What it was registered with holds, unless the caller says otherwise.
    options = {k: own[k] for k in TWINS if k in own and given[k] == TWINS[k]} | (options or {})
    defaults = base.default_config() | own
    check_options(scenario, defaults, options)
    ours = settled(options, **given)
    config = {
        **{key: value for key, value in own.items() if key != "spawn_probability"},
        "simulation_frequency": defaults["simulation_frequency"],
        "policy_frequency": ours["policy_frequency"],
        **options,
        "action": action_config(scenario, defaults["action"], options.get("action", {})),
        "observation": {"type": "AttributesObservation", "attributes": ["time"]},
        "duration": np.inf,  # we count steps ourselves; its clock drifts
    }
    vehicle = vehicle_of(config, options)
    if "spawn_probability" in defaults:  # per policy step, so keep its rate per second
        rate = defaults["spawn_probability"] * defaults["policy_frequency"]
        config.setdefault("spawn_probability", rate / ours["policy_frequency"])

    class Continuous(base):
        def _rewards(self, action: Any) -> Any:
            """Some rewards test `action in [0, 2]`, which raises for an array. The two-way road's
            is for the gear and lane that a discrete action chose, so there is none."""
            return {} if module == "two_way_env" else super()._rewards(_IDLE)

    with driver_constants():
        inner = Continuous(config=config)
        changed = {k for k in options if k not in TWINS and options[k] != defaults[k]}
        if unread := sorted(_unread(inner, changed - {"offroad_terminal"})):
            raise ValueError(f"the option {unread[0]} has no effect: {scenario} does not read it")
    destination = ours["destination"] or defaults.get("destination", _OWN_DESTINATIONS.get(module))
    adapter = HighwayAdapter(vehicle, destination, speed_limit, ours["duration"])
    return IsolatedEnv(inner, adapter, ours["duration"], render_mode, delay, seen_users)


def registered(scenario: str) -> tuple[Any, dict[str, Any]]:
    """Its class, and the config that it was registered with. `module:Name-v0` imports it first."""
    module, _, name = scenario.rpartition(":")
    if module:
        importlib.import_module(module)
    spec = gymnasium.spec(name)
    entry: Any = spec.entry_point
    base = load_env_creator(entry) if isinstance(entry, str) else entry
    if not hasattr(base, "default_config"):
        raise ValueError(f"{scenario} is not from highway-env; give it an adapter of your own")
    own = dict(spec.kwargs.get("config") or {})
    if extra := sorted(spec.kwargs.keys() - {"config", "render_mode"}):
        raise ValueError(f"{scenario} is registered with {extra[0]}, and only its config is used")
    if spec.max_episode_steps:
        whole = base.default_config() | own
        longest = spec.max_episode_steps / whole["policy_frequency"]
        own["duration"] = min(own.get("duration", longest), longest)
    return base, own


class _Watched(dict[str, Any]):
    unread: set[str]

    def __getitem__(self, key: str) -> Any:
        self.unread.discard(key)
        return super().__getitem__(key)

    def get(self, key: str, default: Any = None) -> Any:
        self.unread.discard(key)
        return super().get(key, default)


def _unread(env: Any, keys: set[str]) -> set[str]:
    """The keys of its config that the start of an episode does not look at."""
    if keys:
        config, env.config = env.config, _Watched(env.config)
        env.config.unread = keys
        env.reset(seed=0)
        env.step(np.zeros(2))
        env.config = config
    return keys
