"""Writes a trajectory as an official solution file, for model KS with vehicle 2."""

from xml.etree.ElementTree import Element, SubElement, indent, tostring

from rakempc.envs.commonroad.reader import Scenario
from rakempc.envs.scene import Array

_COST_FUNCTION = "WX1"  # a solution must name one; whether it is valid does not depend on it
_FIELDS = {"x": 0, "y": 1, "steeringAngle": 4, "velocity": 3, "orientation": 2}


def solution_file(scenario: Scenario, states: Array) -> bytes:
    """`states` are x, y, heading, speed and steering angle at each step, from the first."""
    root = Element("CommonRoadSolution", benchmark_id=f"KS2:{_COST_FUNCTION}:{scenario.benchmark}")
    trajectory = SubElement(root, "ksTrajectory", planningProblem=scenario.problem)
    for step, state in enumerate(states.tolist(), scenario.first_step):
        element = SubElement(trajectory, "ksState")
        for name, column in _FIELDS.items():
            SubElement(element, name).text = repr(state[column])
        SubElement(element, "time").text = str(step)
    indent(root)
    return tostring(root, "utf-8", xml_declaration=True) + b"\n"
