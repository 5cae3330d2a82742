"""Turns our settings and the user's options into highway-env's config, or says why it cannot."""

import difflib
import math
from typing import Any

from rakempc.envs.scene import Vehicle

# Options of highway-env that are also settings of ours, with the defaults of those.
TWINS = {"duration": 30.0, "destination": None, "policy_frequency": 5}
_RANGES = {"acceleration_range": (-5.0, 5.0), "steering_range": (-math.pi / 4, math.pi / 4)}
_ACTION = {"type": "ContinuousAction", "longitudinal": True, "lateral": True}
_FREE_IN_ACTION = (*_RANGES, "speed_range", "dynamical", "clip")
_USUAL_ACCELERATION = 3.0  # the most that a policy asks for, unless the user gives a range
_ALWAYS = {
    "controlled_vehicles": (1, "a policy drives one car"),
    "manual_control": (False, "the policy drives"),
    "offroad_terminal": (True, "an episode ends off the road"),
    "terminate_off_road": (True, "an episode ends off the road"),
    "show_trajectories": (False, "highway-env's own viewer is not used"),
}
_UNSEEDED_IF_ZERO = ("length", "no_lanes")  # on the oval racetrack


def check_options(scenario: str, defaults: dict[str, Any], options: dict[str, Any]) -> None:
    _require_known(scenario, options, list({**defaults, "duration": None}))
    if "observation" in options:
        raise ValueError("the option observation has no effect: a policy sees the Scene")
    fleet = {
        key: defaults.get(key, _ALWAYS[key][0]) for key in ("controlled_vehicles", "manual_control")
    }
    for key, value in (fleet | options).items():
        if key in _ALWAYS and value != _ALWAYS[key][0]:
            raise ValueError(f"{scenario} cannot have {key}={value}: {_ALWAYS[key][1]}")
        if key in _UNSEEDED_IF_ZERO and value == 0:
            raise ValueError(f"{key}=0 draws the track without the episode's seed; give a number")
    if "destination" in options and not options["destination"]:
        raise ValueError("destination must name an exit, or no policy could know where to go")


def settled(options: dict[str, Any], **settings: Any) -> dict[str, Any]:
    """The value of each twin, by whichever way it was given."""
    for key in TWINS.keys() & options.keys():
        if settings[key] not in (TWINS[key], options[key]):
            raise ValueError(f"{key} is {settings[key]}, but {options[key]} in the options")
        settings[key] = options[key]
    return settings


def action_config(scenario: str, own: dict[str, Any], given: Any) -> dict[str, Any]:
    """A scenario's `own` continuous action keeps its ranges and its car."""
    if not isinstance(given, dict):
        raise ValueError(f"the option action must be a mapping, not {given!r}")
    _require_known(f"{scenario}'s action", given, [*_ACTION, *_FREE_IN_ACTION])
    for key, value in _ACTION.items():
        if given.get(key, value) != value:
            raise ValueError(f"action.{key} must be {value}: a policy accelerates and steers")
    kept = {key: own[key] for key in _FREE_IN_ACTION if key in own}
    action: dict[str, Any] = _RANGES | kept | given | _ACTION
    for key in (*_RANGES, *action.keys() & {"speed_range"}):
        try:
            low, high = action[key] = tuple(map(float, action[key]))
        except (TypeError, ValueError):
            low = high = math.nan
        most = math.pi / 2 if key == "steering_range" else math.inf
        if not -most < low <= 0 < high < most or (low == 0 and key in _RANGES):
            raise ValueError(
                f"action.{key} must be [lowest, highest] around zero, not {action[key]}"
            )
    return action


def vehicle_of(config: dict[str, Any], options: dict[str, Any]) -> Vehicle:
    simulation, policy = config["simulation_frequency"], config["policy_frequency"]
    if not 0 < policy <= simulation or simulation % policy:
        raise ValueError(
            f"policy_frequency {policy} must divide the simulation frequency {simulation}, "
            "or highway-env's clock and physics part ways"
        )
    (braking, pull), (left, right) = (config["action"][key] for key in _RANGES)
    is_given = "acceleration_range" in options.get("action", {})
    return Vehicle(
        length=5.0,
        width=2.0,
        half_wheelbase=2.5,
        max_braking=-braking,
        max_acceleration=pull if is_given else _USUAL_ACCELERATION,
        max_steering=min(-left, right),
        dt=1 / policy,
        substeps=simulation // policy,
    )


def _require_known(owner: str, given: dict[str, Any], known: list[str]) -> None:
    if unknown := sorted(set(given) - set(known)):
        (nearest,) = difflib.get_close_matches(unknown[0], known, n=1, cutoff=0)
        raise ValueError(f"{owner} has no option {unknown[0]!r}; did you mean {nearest}?")
