"""An ego that is the kinematic bicycle, for envs whose source has no car of its own."""

import numpy as np

from rakempc.envs.motion import bicycle
from rakempc.envs.motion.delay import Delay
from rakempc.envs.scene import Array, Vehicle


class KinematicCar:
    def __init__(self, vehicle: Vehicle, state: Array) -> None:
        self.vehicle, self.state, self.delay = vehicle, np.array(state, float), Delay(vehicle)

    def drive(self, action: Array) -> None:
        self.state = bicycle.drive(self.state, self.delay.arriving(action), self.vehicle)
