"""Keeps highway-env's environments from changing each other's drivers."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from highway_env.vehicle.behavior import IDMVehicle

from rakempc.envs.adapter import SceneEnv
from rakempc.envs.scene import Array

# The intersection overwrites these on the class, for every env in the process.
_LEAKING = {
    name: getattr(IDMVehicle, name)
    for name in ("DISTANCE_WANTED", "COMFORT_ACC_MAX", "COMFORT_ACC_MIN")
}


class IsolatedEnv(SceneEnv):
    """Each env sees the driver constants that it set itself, and leaves none behind."""

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        self.constants = dict(_LEAKING)
        with driver_constants(self.constants):
            return super().reset(seed=seed, options=options)

    def step(self, action: Array) -> Any:
        with driver_constants(self.constants):
            return super().step(action)


@contextmanager
def driver_constants(constants: dict[str, float] | None = None) -> Iterator[None]:
    """Apply `constants`, by default the original ones, and record in them what the block sets."""
    constants = dict(_LEAKING) if constants is None else constants
    outside = {name: getattr(IDMVehicle, name) for name in constants}
    for name, value in constants.items():
        setattr(IDMVehicle, name, value)
    try:
        yield
    finally:
        for name, value in outside.items():
            constants[name] = getattr(IDMVehicle, name)
            setattr(IDMVehicle, name, value)
