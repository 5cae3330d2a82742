"""An actuation delay."""

from collections import deque

import numpy as np

from rakempc.envs.scene import MAX_DELAY_STEPS, Array, Vehicle


def delay_steps(vehicle: Vehicle) -> int:
    steps = vehicle.delay / vehicle.dt
    if not (0 <= steps < MAX_DELAY_STEPS + 0.5 and abs(steps - round(steps)) < 1e-6):
        raise ValueError(
            f"delay must be a whole number of steps of {vehicle.dt:g} s, "
            f"from 0 to {MAX_DELAY_STEPS}, not {vehicle.delay:g} s"
        )
    return round(steps)


class Delay:
    """Actions under way. Until the first one arrives, the car coasts with its wheels held."""

    def __init__(self, vehicle: Vehicle, batch: tuple[int, ...] = ()) -> None:
        self.coasting = np.full((*batch, 2), (0.0, vehicle.steering))
        self.under_way = deque(self.coasting.copy() for _ in range(delay_steps(vehicle)))

    def arriving(self, action: Array) -> Array:
        """Send an action, and get the one that acts now."""
        if not np.isfinite(action := np.array(action, float)).all():
            raise ValueError(f"the action must be a finite (acceleration, steering), got {action}")
        if not self.under_way and action.shape == self.coasting.shape:
            return action
        self.under_way.append(np.broadcast_to(action, self.coasting.shape).copy())
        return self.under_way.popleft()

    def restart(self, episodes: Array) -> None:
        for action in self.under_way:
            action[episodes] = self.coasting[episodes]
