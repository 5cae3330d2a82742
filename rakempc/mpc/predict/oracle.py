"""A predictor that is told the truth, and so bounds what any prediction could gain."""

from typing import Any

import numpy as np

from rakempc.envs.scene import Scene
from rakempc.mpc.predict.interface import Futures, Outlook


class Oracle:
    """One future: what the story's road users will really do, if the ego keeps to its last plan."""

    simulator: Any = None

    def unhidden(self, scene: Scene) -> Scene:
        """With the road users that are out of sight."""
        if not hasattr(self.simulator, "foresee"):
            raise ValueError("the oracle works only in a story, and must be told its simulator")
        return self.simulator.unhidden(scene)

    def predict_batch(self, scene: Scene, memory: None, outlook: Outlook) -> tuple[Futures, None]:
        states = self.simulator.foresee(outlook.times[0], outlook.plan)
        return Futures.of(states[:, :, None], np.ones((*states.shape[:2], 1))), None
