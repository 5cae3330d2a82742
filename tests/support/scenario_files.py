"""Small CommonRoad files of our own: two lanes, straight for 60 m and then bending left."""

from xml.etree import ElementTree

import numpy as np


def tag(name, *content, **attributes):
    listed = "".join(f' {key}="{value}"' for key, value in attributes.items())
    return f"<{name}{listed}>{''.join(map(str, content))}</{name}>\n"


def value(name, amount):
    if isinstance(amount, tuple):
        return tag(name, tag("intervalStart", amount[0]), tag("intervalEnd", amount[1]))
    return tag(name, tag("exact", amount))


def point(x, y, name="point"):
    return tag(name, tag("x", f"{x:.4f}"), tag("y", f"{y:.4f}"))


def state(name, step, x, y, heading, speed):
    parts = value("orientation", heading), value("time", step), value("velocity", speed)
    return tag(name, tag("position", point(x, y)), *parts)


def rectangle(length, width, *more):
    return tag("rectangle", tag("length", length), tag("width", width), *more)


def lanelets(lanes):
    def bound(name, offset, bent):
        if not bent:
            return tag(name, *(point(x, offset) for x in (0, 30, 60)))
        angle, radius = np.linspace(0, 1.5, 40), 60 - offset
        return tag(name, *map(point, 60 + radius * np.sin(angle), 60 - radius * np.cos(angle)))

    for bent in (0, 1):
        for lane in range(lanes):
            name, side = 1 + lane + 2 * bent, ("adjacentLeft", "adjacentRight")[lane]
            yield tag(
                "lanelet",
                bound("leftBound", 3.5 * lane + 1.75, bent),
                bound("rightBound", 3.5 * lane - 1.75, bent),
                "" if bent else tag("successor", ref=name + 2),
                tag(side, ref=name + 1 - 2 * lane, drivingDir="same") if lanes > 1 else "",
                id=name,
            )


def obstacle(version, name, role, states):
    shape = tag("type", "car"), tag("shape", rectangle(4.4, 1.8))
    trajectory = tag("trajectory", *(state("state", k, *s) for k, s in enumerate(states[1:], 1)))
    body = *shape, state("initialState", 0, *states[0]), trajectory if states[1:] else ""
    if version == "2018b":
        return tag("obstacle", tag("role", role), *body, id=name)
    return tag(f"{role}Obstacle", *body, id=name)


def scenario(version="2020a", lanes=2, speed=8.0, parked=(), moving=(), goal=None, dt=0.1):
    goal = goal or tag("position", tag("lanelet", ref=3)) + value("time", (60, 140))
    problem = tag(
        "planningProblem", state("initialState", 0, 12, 0, 0, speed), tag("goalState", goal), id=90
    )
    obstacles = [obstacle(version, 20 + k, "static", [(x, 0, 0, 0)]) for k, x in enumerate(parked)]
    obstacles += [obstacle(version, 30 + k, "dynamic", states) for k, states in enumerate(moving)]
    body = tag(
        "commonRoad",
        *lanelets(lanes),
        *obstacles,
        problem,
        commonRoadVersion=version,
        timeStepSize=dt,
    )
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + body


STOP_SIGN = tag("trafficSign", tag("trafficSignElement", tag("trafficSignID", 206)), id=72)


def light(*phases, offset=0, more="", name=70):
    cycle = (tag("cycleElement", tag("duration", n), tag("color", colour)) for colour, n in phases)
    return tag("trafficLight", tag("cycle", *cycle, tag("timeOffset", offset)), more, id=name)


def signalled(*controls):
    """One lane, with lights and signs at x = 60, where the bend begins."""
    named = map(ElementTree.fromstring, controls)
    links = "".join(tag(f"{element.tag}Ref", ref=element.get("id")) for element in named)
    text = scenario(lanes=1).replace('<lanelet id="1">', f'<lanelet id="1">{links}')
    return text.replace("<planningProblem", f"{''.join(controls)}<planningProblem")


def official(text, name):
    """With what else CommonRoad's own reader insists on."""
    root = ElementTree.fromstring(text)
    root.attrib |= {"benchmarkID": name, "author": "", "affiliation": "", "source": ""}
    root.append(ElementTree.Element("scenarioTags"))
    for lanelet in root.findall("lanelet"):
        lanelet.append(ElementTree.fromstring(tag("laneletType", "urban")))
    for field in ("yawRate", "slipAngle"):
        root.find("planningProblem/initialState").append(ElementTree.fromstring(value(field, 0)))
    return ElementTree.tostring(root, "unicode")
