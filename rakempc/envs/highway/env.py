"""Builds one of highway-env's scenarios with continuous actions."""

import difflib
from typing import Any

import gymnasium
from gymnasium.envs.registration import load_env_creator

from rakempc.envs.adapter import SceneEnv
from rakempc.envs.highway.adapter import FULL_ACCELERATION, FULL_STEERING, HighwayAdapter
from rakempc.envs.highway.isolation import IsolatedEnv, driver_constants
from rakempc.envs.scene import Vehicle

_IDLE = 1


def make_highway_env(
    scenario: str = "highway-fast-v0",
    duration: float = 30.0,
    destination: str | None = None,
    speed_limit: float | None = None,
    policy_frequency: int = 5,
    options: dict[str, Any] | None = None,
    render_mode: str | None = None,
) -> SceneEnv:
    """`options` go to highway-env's own config. `destination` is a node of its road network."""
    base: Any = load_env_creator(str(gymnasium.spec(scenario).entry_point))
    if not hasattr(base, "default_config"):
        raise ValueError(f"{scenario} is not from highway-env; give it an adapter of your own")
    defaults, options = base.default_config(), options or {}
    if unknown := sorted(set(options) - set(defaults)):
        (nearest,) = difflib.get_close_matches(unknown[0], list(defaults), n=1, cutoff=0)
        raise ValueError(f"{scenario} has no option {unknown[0]!r}; did you mean {nearest}?")
    frequency = options.get("simulation_frequency", defaults["simulation_frequency"])
    if frequency % policy_frequency:
        raise ValueError(
            f"policy_frequency {policy_frequency} must divide "
            f"the simulation frequency {frequency}, "
            "or highway-env's clock and physics part ways"
        )
    config = {
        "action": {"type": "ContinuousAction"},
        "observation": {"type": "AttributesObservation", "attributes": ["time"]},
        "policy_frequency": policy_frequency,
        "duration": 2 * duration,  # we count steps ourselves; its clock drifts
    }
    if "spawn_probability" in defaults:  # per policy step, so keep its rate per second
        config["spawn_probability"] = (
            defaults["spawn_probability"] * defaults["policy_frequency"] / policy_frequency
        )

    class Continuous(base):
        def _rewards(self, action: Any) -> Any:
            """Some rewards test `action in [0, 2]`, which raises for an array."""
            return super()._rewards(_IDLE)

    vehicle = Vehicle(
        length=5.0,
        width=2.0,
        half_wheelbase=2.5,
        max_braking=FULL_ACCELERATION,
        max_acceleration=3.0,
        max_steering=FULL_STEERING,
        dt=1 / policy_frequency,
        substeps=frequency // policy_frequency,
    )
    with driver_constants():
        inner = Continuous(config=config | options)
    return IsolatedEnv(
        inner, HighwayAdapter(vehicle, destination, speed_limit), duration, render_mode
    )
