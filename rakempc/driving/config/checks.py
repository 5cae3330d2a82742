"""The ranges and limits of the driving keys."""

import math
from dataclasses import asdict

from rakempc.conf.schema import IMPORTANCE, PLAIN, RECORDED, CommonRoadConfig, Config, SumoConfig
from rakempc.experiments.config.checks import Range, require_all, require_range
from rakempc.experiments.config.groups import require_name
from rakempc.mpc.settings import (
    AUTO,
    COMB,
    FAN,
    INTENTS,
    MAX_DEPTH,
    MAX_NODES,
    MAX_SLOTS,
    MAX_STEPS,
    MAX_WAYS,
    MODES,
)
from rakempc.platform.errors import Refusal

_RANGES: dict[str, Range] = {
    "env.duration": (0, 3600, False),
    "env.delay": (0, 60, True),
    "env.noise": (0, 100, True),
    "env.speed_limit": (0, 40, False),
    "env.flow": (0, 100_000, True),
    "env.begin": (0, 1e7, True),
    "env.warm_up": (0, 3600, True),
    "env.policy_frequency": (1, 1000, True),
    "failure_price": (0, 1e12, True),
    "policy.alpha": (0, 1, False),
    "policy.seen_users": (1, 128, True),
    "policy.weights.acceleration": (0, math.inf, False),
    "policy.model.switch_time": (0, math.inf, False),
    "policy.model.velocity_noise": (0, math.inf, False),
    "policy.model.max_lateral_acceleration": (0, math.inf, False),
    "policy.model.max_jerk": (0, math.inf, False),
    "policy.model.max_steering_rate": (0, math.inf, False),
    "policy.model.comfortable_jerk": (0, math.inf, False),
    "policy.model.comfortable_acceleration": (0, math.inf, False),
    "policy.model.comfortable_braking": (0, math.inf, False),
    "policy.model.comfortable_lateral_acceleration": (0, math.inf, False),
    "policy.model.comfortable_yaw_rate": (0, math.inf, False),
    "policy.model.likely_share": (0, 1, True),
    "policy.model.follower_share": (0, 1, True),
    "sampling.pilot": (1, 1_000_000, True),
    "sampling.plain_share": (0.01, 1, True),
    "tree.horizon": (0, 60, False),
    "tree.steps": (2, MAX_STEPS, True),
    "tree.depth": (0, MAX_DEPTH, True),
    "tree.width": (1, MODES, True),
    "tree.max_nodes": (3, MAX_NODES, True),
    "tree.slots": (1, MAX_SLOTS, True),
    "tree.ways": (1, MAX_WAYS, True),
}


def check(config: Config) -> None:
    # The options of a user's env may have these names too.
    ranges = {
        key: limits
        for key, limits in _RANGES.items()
        if not key.startswith("env.") or hasattr(config.env, key.removeprefix("env."))
    }
    require_all(
        config, ranges, {"sampling.name": (PLAIN, IMPORTANCE), "tree.shape": (AUTO, COMB, FAN)}
    )
    _check_costs_and_model(config)
    _check_env(config)


def _check_costs_and_model(config: Config) -> None:
    for group in ("weights", "model"):
        for name, value in asdict(getattr(config.policy, group)).items():
            key = f"policy.{group}.{name}"
            lowest = -math.inf if name == "min_acceleration" else 0
            for number in value if isinstance(value, list) else [value]:
                require_range(key, number, lowest, math.inf, True)
            if isinstance(value, list) and (len(value) != INTENTS or abs(sum(value) - 1) > 1e-6):
                raise Refusal(
                    f"{key}: must be {INTENTS} probabilities that sum to 1, "
                    f"got {len(value)} with sum {sum(value):g}"
                )
    model = config.policy.model
    if model.min_acceleration >= min(model.max_acceleration, 0):
        raise Refusal(
            "policy.model.min_acceleration: must be negative "
            "and below policy.model.max_acceleration"
        )


def _check_env(config: Config) -> None:
    env = config.env
    if isinstance(env, RECORDED):
        require_name("env.traffic", env.traffic, ["replay", "reactive"])
        if not env.path:
            one = "file" if isinstance(env, CommonRoadConfig) else "folder"
            raise Refusal(
                f"env.path: is needed for env={env.name}; give a scenario {one} or a folder of them"
            )
    if isinstance(env, (*RECORDED, SumoConfig)) and env.options:
        raise Refusal(f"env.options: env={env.name} takes none")
    if isinstance(env, SumoConfig) and env.demand and env.flow is not None:
        raise Refusal("env.flow: is for random trips, which env.demand replaces; give one of them")
