"""Keeps highway-env's environments from changing each other's drivers."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from highway_env.vehicle.behavior import (
    AggressiveVehicle,
    DefensiveVehicle,
    IDMVehicle,
    LinearVehicle,
)

from rakempc.envs.adapter import SceneEnv
from rakempc.envs.scene import Array

# The intersection overwrites these on its drivers' class, for every env in the process.
_LEAKING: dict[Any, float] = {
    (driver, name): getattr(driver, name)
    for driver in (IDMVehicle, LinearVehicle, AggressiveVehicle, DefensiveVehicle)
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
def driver_constants(constants: dict[Any, float] | None = None) -> Iterator[None]:
    """Apply `constants`, by default the original ones, and record in them what the block sets."""
    constants = dict(_LEAKING) if constants is None else constants
    outside = {key: getattr(*key) for key in constants}
    for key, value in constants.items():
        setattr(key[0], key[1], value)
    try:
        yield
    finally:
        for key, value in outside.items():
            constants[key] = getattr(*key)
            setattr(key[0], key[1], value)
