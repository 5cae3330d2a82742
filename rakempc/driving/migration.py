"""What a folder of an earlier version would say in the keys and columns that it did not have."""

import copy
from typing import Any

import pyarrow.compute as pc

FIRST_VERSION = "0.1.0"
# Every key that format 1 lacks, with the value that drives most as its episodes were driven.
# That is not today's default, which may change. The back ends differ only by rounding.
ADDED_KEYS: dict[str, dict[str, Any]] = {
    "solver": {"backend": "auto"},
    "tree": {"shape": "fan", "teeth": None, "ways": 1},
    "policy": {
        "kind": None,
        "predictor": {"name": "intents", "_target_": None, "options": {}},
        "branching": {"name": "relevance", "_target_": None, "options": {}},
        "vehicle": {"name": "kinematic", "_target_": None, "options": {}},
        "terms": {},
        "seen_users": 8,
        "weights": {"discomfort": 0.0, "arrival": 80.0, "oncoming": 40.0},
        "model": {
            "likely_share": 0.4,
            "guard_time": 1.8,
            "guard_fade": 0.0,
            "conviction": 0.0,
            "follower_share": 0.02,
            "branch_reach": 60.0,
            "branch_leeway": 0.0,
            "reaction_time": 0.55,
            "max_jerk": 30.0,
            "max_steering_rate": 1.5,
            "comfortable_braking": 4.0,
            "comfortable_acceleration": 2.4,
            "comfortable_lateral_acceleration": 4.6,
            "comfortable_jerk": 4.0,
            "comfortable_yaw_rate": 0.9,
            "pedestrian_share": 1.0,
            "hidden_hazard": 0.0,
            "courtesy": 0.0,
            "anticipation": 0.8,
            "blocked_time": 0.0,
            "pull_out_room": 0.0,
            # A fan has no use for these.
            "notice_time": 0.2,
            "tooth_share": 2.2,
            "hedge_braking": 1.6,
            "pedestrian_trap": 0.9,
            "leaf_share": 0.5,
        },
    },
    "sampling": {"name": "plain", "pilot": None, "plain_share": 0.2, "shared": True},
}


def with_added_keys(config: dict[str, Any]) -> dict[str, Any]:
    env: dict[str, Any] = {"story": None} if "noise" in config["env"] else {}
    if any(key in config["env"] for key in ("noise", "scenario", "path")):  # one of our envs
        env["delay"] = 0.0
    if "path" in config["env"]:
        env["traffic"] = "replay"
    return _filled(config, ADDED_KEYS | {"env": env, "failure_price": 2000.0})


def _filled(given: dict[str, Any], added: dict[str, Any]) -> dict[str, Any]:
    found = dict(given)
    for key, value in added.items():
        if isinstance(found.setdefault(key, copy.deepcopy(value)), dict) and value:
            found[key] = _filled(found[key], value)
    return found


def added_columns() -> dict[str, pc.Expression]:
    """Each added column of `episodes`, filled in where a row lacks it."""
    is_old = pc.field("version").is_null()
    on_xla = is_old & pc.field("method").is_valid()
    return {
        "backend": pc.if_else(on_xla, pc.scalar("xla"), pc.field("backend")),
        "oracle": pc.coalesce(pc.field("oracle"), pc.scalar(False)),
        "weight": pc.coalesce(pc.field("weight"), pc.scalar(1.0)),
        "version": pc.coalesce(pc.field("version"), pc.scalar(FIRST_VERSION)),
    }
