"""Runs one SUMO simulation at a time for the process that started it, and ends when that does.

libsumo holds a single simulation for each process, and brings an Arrow library of its own. So every
env has a process like this one, which imports nothing of ours. It reads pickled calls of a
`Simulation`'s methods from its input, and answers each on its output.
"""

import math
import os
import pickle
import sys
from typing import Any

EGO = "rakempc_ego"
_SIGHT = 150.0
_EXACTLY_AND_ON_ITS_ROUTE = 3

Row = tuple[str, bool, float, float, float, float, float, float]
Pose = tuple[float, float, float]


class Simulation:
    def __init__(self) -> None:
        import libsumo

        self.sumo, names = libsumo, libsumo.constants
        self.fields = [
            names.VAR_POSITION,
            names.VAR_ANGLE,
            names.VAR_SPEED,
            names.VAR_LENGTH,
            names.VAR_WIDTH,
        ]

    def start(self, arguments: list[str], trips: list[tuple[float, str, str]]) -> None:
        """Each trip is a time and two edges. One that no road joins is left out."""
        self.sumo.start(["sumo", *arguments])
        for k, (time, origin, destination) in enumerate(trips):
            if edges := self.sumo.simulation.findRoute(origin, destination).edges:
                self.sumo.route.add(name := f"rakempc_{k}", edges)
                self.sumo.vehicle.add(
                    name, name, depart=f"{time:.1f}", departLane="best", departSpeed="max"
                )

    def insert(
        self, time: float, patience: float, edges: list[str], lane: int, size: tuple[float, float]
    ) -> tuple[float, float, float, float] | None:
        """The ego's state, once SUMO has found room for it from that time on."""
        sumo, vehicle = self.sumo, self.sumo.vehicle
        if time > sumo.simulation.getTime():
            sumo.simulationStep(time)
        sumo.vehicletype.copy("DEFAULT_VEHTYPE", EGO)
        sumo.vehicletype.setLength(EGO, size[0])
        sumo.vehicletype.setWidth(EGO, size[1])
        sumo.route.add(EGO, edges)
        vehicle.add(
            EGO, EGO, EGO, departLane=str(lane), departPos=str(size[0] + 1), departSpeed="0"
        )
        while EGO not in sumo.simulation.getDepartedIDList():
            if sumo.simulation.getTime() > time + patience:
                return None
            sumo.simulationStep()
        self.length, names = size[0], sumo.constants
        vehicle.subscribeContext(EGO, names.CMD_GET_VEHICLE_VARIABLE, _SIGHT, self.fields)
        return (*_centre(vehicle.getPosition(EGO), vehicle.getAngle(EGO), size[0]), 0.0)

    def step(self, pose: Pose | None, lights: list[str]) -> tuple[list[Row], list[str]]:
        """Moves the ego to that pose, if one is given. Everybody in sight, and those lights."""
        sumo = self.sumo
        if pose is not None:
            x, y, heading = pose
            front = x + self.length / 2 * math.cos(heading), y + self.length / 2 * math.sin(heading)
            angle = (90 - math.degrees(heading)) % 360
            sumo.vehicle.moveToXY(EGO, "", -1, *front, angle, _EXACTLY_AND_ON_ITS_ROUTE)
            sumo.simulationStep()
        seen = sumo.vehicle.getContextSubscriptionResults(EGO)
        found: list[Any] = [
            (n, False, *(seen[n][f] for f in self.fields)) for n in sorted(seen) if n != EGO
        ]
        person, here = sumo.person, sumo.vehicle.getPosition(EGO)
        getters = person.getAngle, person.getSpeed, person.getLength, person.getWidth
        for name in person.getIDList():
            if math.dist(at := person.getPosition(name), here) < _SIGHT and not person.getVehicle(
                name
            ):
                found.append((name, True, at, *(get(name) for get in getters)))
        rows: list[Row] = [
            (name, walks, *_centre(at, angle, length), speed, length, width)
            for name, walks, at, angle, speed, length, width in found
        ]
        return rows, [sumo.trafficlight.getRedYellowGreenState(name) for name in lights]

    def close(self) -> None:
        self.sumo.close()


def _centre(front: tuple[float, float], angle: float, length: float) -> Pose:
    """SUMO gives the front bumper, and degrees as on a compass."""
    heading = math.remainder(math.radians(90 - angle), math.tau)
    return (
        front[0] - length / 2 * math.cos(heading),
        front[1] - length / 2 * math.sin(heading),
        heading,
    )


def main() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what SUMO prints must not get among them
    simulation = Simulation()
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        method, arguments = pickle.load(sys.stdin.buffer)
        answer: tuple[Any, str | None]
        try:
            answer = getattr(simulation, method)(*arguments), None
        except Exception as error:  # libsumo's own classes would not unpickle without it
            answer = None, str(error)
        pickle.dump(answer, answers)
        answers.flush()


if __name__ == "__main__":
    main()
