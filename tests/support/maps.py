"""CommonRoad files with maps of our own: a ring, a fork and a crossroads."""

from pathlib import Path

import numpy as np
from helpers import episodes
from scenario_files import obstacle, point, rectangle, state, tag, value

from rakempc.envs.commonroad.env import CommonRoadEnv

SIGNS = {"give way": 205, "stop": 206, "priority": 306}
ARMS = WEST, SOUTH, EAST, NORTH = range(4)  # that traffic comes from
BOX = 8.0  # from the middle of the crossroads to where its arms end


def line(a, b):
    return np.linspace(a, b, 13)


def arc(centre, radius, first, last):
    angle = np.linspace(first, last, 25)
    return centre + radius * np.c_[np.cos(angle), np.sin(angle)]


def lanelet(name, centre, *successors, more="", width=3.5):
    ahead = np.gradient(centre, axis=0, edge_order=2)
    side = width / 2 * (ahead / np.hypot(*ahead.T)[:, None]) @ [[0, 1], [-1, 0]]
    bounds = ("leftBound", centre + side), ("rightBound", centre - side)
    links = (tag("successor", ref=successor) for successor in successors)
    return tag("lanelet", *(tag(n, *map(point, *b.T)) for n, b in bounds), *links, more, id=name)


def goal(x, y, heading, steps):
    place = rectangle(10, 3.5, tag("orientation", heading), point(x, y, "center"))
    return tag("goalState", tag("position", place), value("time", steps))


def file_of(lanes, ego, goals, moving=()):
    others = (obstacle("2020a", 500 + k, "dynamic", states) for k, states in enumerate(moving))
    problem = tag("planningProblem", state("initialState", 0, *ego), goals, id=900)
    return tag("commonRoad", lanes, *others, problem, commonRoadVersion="2020a", timeStepSize=0.1)


def turned(points, arm):
    """From the western arm's frame."""
    cos, sin = np.cos(arm * np.pi / 2), np.sin(arm * np.pi / 2)
    return np.asarray(points) @ [[cos, sin], [-sin, cos]]


def crossroads(signs=None, arms=ARMS, controls=""):
    """Lanelets 10 + arm lead in, 20 + arm out, and 100 + 10 * arm + turn through it. A turn is the
    number of arms to the right: 1 is right, 2 straight on and 3 left."""
    through = {
        1: arc((-BOX, -BOX), BOX - 1.75, np.pi / 2, 0),
        2: line((-BOX, -1.75), (BOX, -1.75)),
        3: arc((-BOX, BOX), BOX + 1.75, -np.pi / 2, 0),
    }
    text = controls + "".join(
        tag("trafficSign", tag("trafficSignElement", tag("trafficSignID", n)), id=n)
        for n in SIGNS.values()
    )
    for arm in arms:
        turns = {100 + 10 * arm + t: t for t in through if (arm + t) % 4 in arms}
        sign = (signs or {}).get(arm, "")
        more = tag("trafficSignRef", ref=SIGNS[sign]) if sign in SIGNS else sign
        text += lanelet(
            10 + arm, turned(line((-400, -1.75), (-BOX, -1.75)), arm), *turns, more=more
        )
        text += lanelet(20 + arm, turned(line((-BOX, 1.75), (-400, 1.75)), arm))
        for name, turn in turns.items():
            text += lanelet(name, turned(through[turn], arm), 20 + (arm + turn) % 4)
    return text


def straight_across(arm, distance, speed, steps=400):
    """From that far before the middle."""
    x = speed * 0.1 * np.arange(steps) - distance
    return [(*place, arm * np.pi / 2, speed) for place in turned(np.c_[x, 0 * x - 1.75], arm)]


def from_the_west(lanes, moving, to=EAST, distance=45.0, steps=(0, 390)):
    x, y = turned((-35, 1.75), to)
    return file_of(lanes, (-distance, -1.75, 0, 8), goal(x, y, to * np.pi / 2, steps), moving)


def env_of(text, **options):
    return CommonRoadEnv("a.xml", text.encode(), **options)


def driven(folder, texts, *words):
    (folder / "a.xml").touch()
    files = [(Path("a.xml"), text.encode()) for text in texts]
    return episodes(range(len(texts)), "env=commonroad", f"env.path={folder}", *words, files=files)
