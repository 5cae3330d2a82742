"""Ranges and limits, each refused in one line that names the key."""

import math
from dataclasses import asdict
from typing import Any

from rakempc.experiments.config.groups import require_name
from rakempc.experiments.config.keys import lookup
from rakempc.experiments.config.schema import IMPORTANCE, PLAIN, CommonRoadConfig, Config
from rakempc.mpc.settings import INTENTS, MAX_DEPTH, MAX_NODES, MAX_SLOTS, MAX_STEPS, MODES
from rakempc.platform.errors import Refusal

MAX_EPISODES = 100_000_000
_INF = float("inf")
# key: (lowest, highest, whether the lowest itself is allowed)
_RANGES: dict[str, tuple[float, float, bool]] = {
    "episodes": (1, MAX_EPISODES, True),
    "seed": (0, 2**62, True),
    "env.duration": (0, 3600, False),
    "env.delay": (0, 60, True),
    "env.noise": (0, 100, True),
    "env.speed_limit": (0, 40, False),
    "env.policy_frequency": (1, 1000, True),
    "policy.alpha": (0, 1, False),
    "policy.weights.acceleration": (0, _INF, False),
    "policy.model.switch_time": (0, _INF, False),
    "policy.model.velocity_noise": (0, _INF, False),
    "policy.model.max_lateral_acceleration": (0, _INF, False),
    "policy.model.max_jerk": (0, _INF, False),
    "policy.model.max_steering_rate": (0, _INF, False),
    "policy.model.comfortable_jerk": (0, _INF, False),
    "policy.model.comfortable_acceleration": (0, _INF, False),
    "policy.model.comfortable_braking": (0, _INF, False),
    "policy.model.comfortable_lateral_acceleration": (0, _INF, False),
    "policy.model.comfortable_yaw_rate": (0, _INF, False),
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
    "solver.tolerance": (0, 1e-4, False),
    "solver.max_iterations": (0, 100_000, True),
    "solver.refinement": (0, 10, True),
    "solver.deadline_ms": (0, _INF, False),
    "cluster.actors": (1, 100_000, True),
    "cluster.gpu_fraction": (0.01, 1, True),
    "cluster.batch": (1, 65_536, True),
    "cluster.timeout": (0, 1e6, False),
    "cluster.retries": (0, 100, True),
    "cluster.rounds": (0, 1000, True),
    "cluster.round_seconds": (0, 3600, False),
}
DEVICE_OF = {"native": "cpu", "cuda-emulated": "cpu", "cuda": "gpu"}  # back ends that have one
_CHOICES = {
    "solver.method": ("auto", "rake_compress", "sequential"),
    "solver.backend": ("auto", "native", "xla", "cuda", "cuda-emulated"),
    "sampling.name": (PLAIN, IMPORTANCE),
    "record": ("failures", "all", "none"),
    "cluster.device": ("auto", "cpu", "gpu"),
}


def check(config: Config) -> None:
    for key, limits in _RANGES.items():
        if not key.startswith("env.") or hasattr(config.env, key[4:]):
            require_range(key, lookup(config, key), *limits)
    for key, choices in _CHOICES.items():
        require_name(key, lookup(config, key), choices)
    backend, device = config.solver.backend, config.cluster.device
    if {DEVICE_OF.get(backend), device} == {"cpu", "gpu"}:
        raise Refusal(
            f"solver.backend: {backend} runs on a {DEVICE_OF[backend].upper()}, "
            f"but cluster.device is {device}"
        )
    _check_costs_and_model(config)
    _check_tree(config)
    _check_targets(config)


def _check_costs_and_model(config: Config) -> None:
    for group in ("weights", "model"):
        for name, value in asdict(getattr(config.policy, group)).items():
            key = f"policy.{group}.{name}"
            for number in value if isinstance(value, list) else [value]:
                require_range(key, number, -_INF if name == "min_acceleration" else 0, _INF, True)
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


def _check_targets(config: Config) -> None:
    for group in ("env", "policy"):
        chosen = getattr(config, group)
        if chosen.name == "custom" and not chosen._target_:
            raise Refusal(f"{group}._target_: is needed for {group}=custom")
    if isinstance(config.env, CommonRoadConfig) and not config.env.path:
        raise Refusal(
            "env.path: is needed for env=commonroad; give a scenario file or a folder of them"
        )
    if isinstance(config.env, CommonRoadConfig) and config.env.options:
        raise Refusal(f"env.options: env={config.env.name} takes none")


def _check_tree(config: Config) -> None:
    tree = config.tree
    times = tree.branch_times[: tree.depth]
    for time in tree.branch_times:
        require_range("tree.branch_times", time, -_INF, _INF, True)
    if len(times) < tree.depth:
        raise Refusal(
            f"tree.branch_times: tree.depth={tree.depth} needs that many times, got {len(times)}"
        )
    if any(
        not earlier < later <= tree.horizon
        for earlier, later in zip([0.0, *times], times, strict=False)
    ):
        raise Refusal(
            f"tree.branch_times: must increase from above 0 to "
            f"at most tree.horizon={tree.horizon:g}, got {times}"
        )
    if tree.max_nodes <= tree.steps:
        raise Refusal(
            f"tree.max_nodes: must exceed tree.steps={tree.steps} "
            f"to hold one scenario, got {tree.max_nodes}"
        )


def require_range(key: str, value: Any, lowest: float, highest: float, closed: bool) -> None:
    if value is None:
        return
    if isinstance(value, float) and not math.isfinite(value):
        raise Refusal(f"{key}: must be a finite number, got {value}")
    if value < lowest or (value == lowest and not closed):
        raise Refusal(f"{key}: must be {'at least' if closed else 'above'} {lowest:g}, got {value}")
    if value > highest:
        raise Refusal(f"{key}: must be at most the limit of {highest}, got {value}")
