"""A policy of your own. From this folder:

rakempc run -m policy=cruise_policy.Cruise,idm env=crossing
"""

import numpy as np

from rakempc.envs import Scene
from rakempc.mpc import Decision


class Cruise:
    """Holds a speed in a straight line, whatever happens."""

    def __init__(self, speed: float = 10.0) -> None:
        self.speed = speed

    def reset(self, scene: Scene) -> None:
        pass

    def act(self, scene: Scene, active: np.ndarray) -> Decision:
        acceleration = np.clip(self.speed - scene.ego[:, 3], -3, 2)
        return Decision(np.c_[acceleration, np.zeros(len(active))])
