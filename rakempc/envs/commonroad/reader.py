"""Reads a scenario file. Elements may stand in any order, so everything is sorted by id or time."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from defusedxml import DefusedXmlException, ElementTree
from lxml import etree

from rakempc.documents import decoded
from rakempc.envs.commonroad import elements
from rakempc.envs.commonroad.elements import (
    Element,
    Region,
    ScenarioError,
    child,
    interval,
    regions,
)
from rakempc.envs.commonroad.goals import Goal
from rakempc.envs.commonroad.lanelets import read_lanelets
from rakempc.envs.commonroad.obstacles import Obstacle, read_obstacles, read_state
from rakempc.envs.commonroad.stop_lines import StopLine, read_stop_lines
from rakempc.envs.maps.lanes import LaneMap
from rakempc.envs.maps.surface import Surface
from rakempc.envs.scene import Array

MAX_BYTES = 64 * 2**20
MAX_STEPS = 100_000
_SAMPLE = 4096
VERSIONS = ("2018b", "2020a")


@dataclass(frozen=True)
class Scenario:
    dt: float
    lanes: LaneMap
    obstacles: list[Obstacle]
    first_step: int
    ego: Array
    goals: list[Goal]
    outlines: list[Array]  # of the lanelets
    surface: Surface
    stop_lines: list[StopLine]
    yaw_rate: float  # the ego's, at the start
    benchmark: str  # the scenario's id and format, as a solution names them
    problem: str  # the planning problem's id


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1) if path.stat().st_size <= MAX_BYTES else None
    except OSError as error:
        raise ScenarioError(f"{path.name}: cannot be read: {error.strerror}") from None
    if content is None or len(content) > MAX_BYTES:
        raise ScenarioError(f"{path.name}: is larger than the limit of {MAX_BYTES >> 20} MiB")
    return content


def read_scenario(path: Path, content: bytes | None = None) -> Scenario:
    content = read_bytes(path) if content is None else content
    try:  # only names and comments hold more than ASCII, so another code page reads the same
        return _scenario(_parsed(decoded(content, "replace", _SAMPLE).lstrip()))
    except DefusedXmlException:
        cause = "declares XML entities, whose expansion is refused"
    except SyntaxError as error:  # of either parser
        cause = f"is truncated or not well-formed XML ({error.msg})"
    except (ValueError, LookupError) as error:
        cause = "is not text" if type(error) is LookupError else str(error)
    raise ScenarioError(f"{path.name}: {cause}")


def _parsed(text: str) -> Element:
    if "<!DOCTYPE" in text:  # only that can declare entities, and this parser refuses them
        ElementTree.fromstring(text)
    parser = etree.XMLParser(
        encoding="utf-8",
        remove_blank_text=True,
        remove_comments=True,
        remove_pis=True,
        resolve_entities=False,
        collect_ids=False,
    )
    root = etree.fromstring(text.encode(errors="replace"), parser)
    if root.xpath("namespace::*[name() != 'xsi' and name() != 'xml']"):
        for element in root.iter(etree.Element):
            element.tag = element.tag.rpartition("}")[2]
    return root


def _scenario(root: Element) -> Scenario:
    if root.tag != "commonRoad":
        raise ScenarioError(f"is not a CommonRoad scenario: its root element is <{root.tag}>")
    if (version := root.get("commonRoadVersion")) not in VERSIONS:
        raise ScenarioError(f"has format version {version}; only {' and '.join(VERSIONS)} are read")
    dt = elements.number(root.get("timeStepSize"), "timeStepSize")
    if not 0.001 <= dt <= 2:
        raise ScenarioError(f"timeStepSize is {dt}, but must be from 0.001 to 2 seconds")
    if not (problems := elements.by_id(root.findall("planningProblem"))):
        raise ScenarioError("has no planning problem, so there is no ego to drive")
    lanes, outlines, surface = read_lanelets(root)
    step, *ego = read_state(start := child(problems[0], "initialState"), outlines)
    goals = sorted((_goal(g, outlines) for g in problems[0].findall("goalState")), key=repr)
    if not goals:
        raise ScenarioError("its planning problem has no <goalState>")
    if max(goal.steps[1] for goal in goals) - step > MAX_STEPS:
        raise ScenarioError(f"its goal lies more than the limit of {MAX_STEPS} steps ahead")
    obstacles = read_obstacles(root, outlines, dt)
    return Scenario(
        dt,
        lanes,
        obstacles,
        round(step),
        np.nan_to_num(ego),
        goals,
        [region.outline for region in outlines.values()],
        surface,
        read_stop_lines(root, lanes),
        float(np.nan_to_num(elements.middle(start, "yawRate"))),
        f"{root.get('benchmarkID', '').strip()}:{version}",
        problems[0].get("id", "").strip(),
    )


def _goal(state: Element, outlines: dict[str, Region]) -> Goal:
    lanelets = sorted(link.get("ref", "") for link in state.findall("position/lanelet"))
    if missing := [name for name in lanelets if name not in outlines]:
        raise ScenarioError(f"the goal names lanelet {missing[0]}, which does not exist")
    if (steps := interval(state, "time")) is None:
        raise ScenarioError("a <goalState> has no <time>")
    areas = [outlines[name] for name in lanelets] + regions(state)
    if (spot := state.find("position/point")) is not None:
        areas.append(elements.disc(elements.point(spot), 1.0))
    return Goal(steps, areas, lanelets, interval(state, "velocity"), interval(state, "orientation"))
