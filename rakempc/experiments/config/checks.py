"""Ranges and limits, each refused in one line that names the key."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from rakempc.conf.schema import CommonConfig
from rakempc.experiments.config.groups import require_name
from rakempc.experiments.config.keys import lookup
from rakempc.platform.errors import Refusal

MAX_EPISODES = 100_000_000
Range = tuple[float, float, bool]  # the lowest, the highest, and whether the lowest is allowed
_RANGES: dict[str, Range] = {
    "episodes": (1, MAX_EPISODES, True),
    "seed": (0, 2**62, True),
    "max_steps": (1, 10**7, True),
    "solver.tolerance": (0, 1e-4, False),
    "solver.max_iterations": (0, 100_000, True),
    "solver.refinement": (0, 10, True),
    "solver.deadline_ms": (0, math.inf, False),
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
    "record": ("failures", "all", "none"),
    "cluster.device": ("auto", "cpu", "gpu"),
}


def check(config: CommonConfig) -> None:
    require_all(config, _RANGES, _CHOICES)
    backend, device = config.solver.backend, config.cluster.device
    if {DEVICE_OF.get(backend), device} == {"cpu", "gpu"}:
        raise Refusal(
            f"solver.backend: {backend} runs on a {DEVICE_OF[backend].upper()}, "
            f"but cluster.device is {device}"
        )
    for group in ("env", "policy"):
        chosen = getattr(config, group)
        if chosen.name == "custom" and not chosen._target_:
            raise Refusal(f"{group}._target_: is needed for {group}=custom")
    for name, metric in config.metrics.items():
        if not metric._target_:
            raise Refusal(f"metrics.{name}: name a function, as in metrics.{name}=module.function")
        for key, choices in (("kind", ("rate", "mean")), ("better", ("higher", "lower"))):
            if (chosen := getattr(metric, key)) is not None:
                require_name(f"metrics.{name}.{key}", chosen, choices)
        require_range(f"metrics.{name}.if_error", metric.if_error, -math.inf, math.inf, True)


def require_all(
    config: CommonConfig, ranges: Mapping[str, Range], choices: Mapping[str, Sequence[str]]
) -> None:
    """A range holds only where the config has its key."""
    for key, limits in ranges.items():
        require_range(key, lookup(config, key), *limits)
    for key, names in choices.items():
        require_name(key, lookup(config, key), names)


def require_range(key: str, value: Any, lowest: float, highest: float, closed: bool) -> None:
    if value is None:
        return
    if isinstance(value, float) and not math.isfinite(value):
        raise Refusal(f"{key}: must be a finite number, got {value}")
    if value < lowest or (value == lowest and not closed):
        raise Refusal(f"{key}: must be {'at least' if closed else 'above'} {lowest:g}, got {value}")
    if value > highest:
        raise Refusal(f"{key}: must be at most the limit of {highest}, got {value}")
