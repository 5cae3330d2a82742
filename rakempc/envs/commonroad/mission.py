"""Turns a planning problem into a route, and a speed to hold that arrives on time.

It knows the map, the goal and the ego, and of the traffic only who is behind the ego now. If the
ego leaves the route or can no longer meet the goal that was chosen, it chooses again.
"""

import math

import numpy as np
import shapely

from rakempc.envs import scene
from rakempc.envs.commonroad.car import VEHICLE_2
from rakempc.envs.commonroad.choice import UNSIGNED_SPEED, Choice, choose
from rakempc.envs.commonroad.pace import Pace
from rakempc.envs.commonroad.reader import Scenario
from rakempc.envs.geometry.polyline import as_complex
from rakempc.envs.geometry.route import Route
from rakempc.envs.maps.itinerary import Itinerary
from rakempc.envs.maps.lanes import wrapped
from rakempc.envs.maps.observer import Observer, time_to_linger
from rakempc.envs.scene import UNLIMITED, Array, Road

_SMALL_GOAL = 6.0
_INSIDE = 0.8  # metres within a large goal's outline that the route is nudged to
_SHORT_OF_THE_END = VEHICLE_2.length / 2 + 0.5  # of the map, which the checker takes for an edge
_OFFSETS, _STATIONS = np.linspace(-12, 12, 241), np.array([0.15, 0.5, 0.85])
_CURVATURE_RATE = VEHICLE_2.max_steering_rate / (2 * VEHICLE_2.half_wheelbase)
_SECOND_THOUGHTS = 1.0  # seconds between two looks at whether to choose again
_PRESSING = 4.0  # seconds in which a follower would be upon the ego
_ASTRAY = 1.5  # metres beyond the route's drivable offsets


class Mission:
    """It tells the `observer` which itinerary to follow."""

    chosen_at: int
    ranges: scene.Goal | None
    pace: Pace

    def __init__(self, scenario: Scenario, observer: Observer, ego: Array) -> None:
        self.scenario, self.observer = scenario, observer
        self._take(choose(scenario, scenario.first_step, ego), scenario.first_step, ego)

    def road(self, step: int, ego: Array, heedless: list[tuple[float, float]]) -> Road:
        """`heedless` has the gap and the speed of each follower who will not brake for the ego."""
        if (step - self.chosen_at) * self.scenario.dt >= _SECOND_THOUGHTS:
            self.chosen_at = step
            if self._is_lost(step):
                self._take(choose(self.scenario, step, ego), step, ego)
        s, ranges = self.observer.s, self.ranges
        opens, closes = ((bound - step) * self.scenario.dt for bound in self.goal.steps)
        speed = float(ego[3])
        pressing = (v for gap, v in heedless if gap < v + _PRESSING * max(v - speed, 0))
        road = self.pace.road(s, speed, opens, closes, max(pressing, default=0.0))
        spare = min(self.pace.spare_time(s, closes), time_to_linger(heedless))
        junction = np.array(scene.Junction(spare_time=spare))
        if ranges is None:
            return road._replace(junction=junction)
        near, far, right, left = ranges.near - s, ranges.far - s, ranges.right, ranges.left
        in_lane_by = self.observer.itinerary.in_lane_by(s) if self.goal.regions else UNLIMITED
        if left - right < _SMALL_GOAL:
            in_lane_by = min(in_lane_by, max(min(max(near, speed * opens), far), 0))
        goal = np.array([near, far, *ranges[2:-2], opens, closes])
        return road._replace(goal=goal, junction=junction, in_lane_by=in_lane_by)

    def _is_lost(self, step: int) -> bool:
        s, offset = self.observer.s, self.observer.offset
        is_past = self.ranges is not None and s > self.ranges.far + _SMALL_GOAL
        is_astray = not self.route.holds(s, offset, _ASTRAY)
        return is_past or is_astray or step > self.goal.steps[1] or self.pace.is_running_out(s)

    def _take(self, choice: Choice, step: int, ego: Array) -> None:
        scenario, lanes = self.scenario, self.scenario.lanes
        self.goal, self.chosen_at = choice.goal, step
        itinerary = Itinerary(
            lanes,
            choice.way,
            through=self._spot(choice),
            surface=scenario.surface,
            curvature_rate=_CURVATURE_RATE,
        )
        self.observer.follow(itinerary, ego, lanes.lanes[itinerary.lanes[0]].line.project(ego)[0])
        self.route, s = itinerary.route, self.observer.s
        is_dead_end = not lanes.lanes[choice.way[-1]].successors
        end = self.route.line.length - _SHORT_OF_THE_END if is_dead_end else math.inf
        self.ranges = _ranges(choice, self.route, s, end)
        self.pace = Pace(self.route, self.ranges, end, max(float(scenario.ego[3]), UNSIGNED_SPEED))

    def _spot(self, choice: Choice) -> Array | None:
        """A point for the route to pass, if its lane's centre is not well inside the goal."""
        if (target := choice.target) is None or target.region is None:
            return None
        if (box := target.region.box())[3:].max() < _SMALL_GOAL:
            return box[:2]
        inner = target.region.shape.buffer(-min(_INSIDE, 0.45 * box[3:].min()))
        centre = self.scenario.lanes.lanes[target.lane].line.at(
            np.linspace(target.first, target.last)
        )
        if inner.is_empty or inner.intersects(line := shapely.linestrings(centre)):
            return None
        return shapely.get_coordinates(shapely.shortest_line(inner, line.centroid))[0]


def _ranges(choice: Choice, route: Route, s: float, end: float) -> scene.Goal | None:
    """The goal as seen along the route, from its start. The ego is at `s`."""
    goal, line, ranges = choice.goal, route.line, scene.Goal(far=min(end, UNLIMITED))
    if goal.speed:
        ranges = ranges._replace(slowest=goal.speed[0], fastest=goal.speed[1])
    if not goal.regions:
        return ranges if ranges != scene.Goal() else None
    inside = goal.contains(line.points) & (line.distance > s - 1)
    if (is_aligned := inside & (goal.turn_needed(route.heading) == 0)).any():
        inside = is_aligned
    begins, stops = np.flatnonzero(np.diff(inside, prepend=False, append=False)).reshape(-1, 2).T
    if not len(begins):
        return None
    # On a loop the route passes the goal more than once.
    firsts, lasts = line.distance[begins], line.distance[stops - 1]
    k = abs(np.clip(s + choice.distance, firsts, lasts) - s - choice.distance).argmin()
    first, last = float(firsts[k]), float(min(lasts[k], max(end, firsts[k])))
    # The offsets that are inside it all along.
    stations = first + (last - first) * _STATIONS
    headings = np.interp(stations, line.distance, route.heading)
    across = as_complex(line.at(stations))[:, None] + 1j * np.exp(1j * headings)[:, None] * _OFFSETS
    is_inside = goal.contains(across.reshape(-1, 1).view(float)).reshape(across.shape).all(0)
    outside, heading = _OFFSETS[~is_inside], headings[len(headings) // 2]
    right, left = outside[outside < 0].max(initial=-12), outside[outside > 0].min(initial=12)
    ranges = ranges._replace(near=first, far=last, right=right, left=left)
    if goal.heading:
        low, high = goal.heading
        yaw, half = wrapped((low + high) / 2 - heading), (high - low) / 2
        ranges = ranges._replace(least_yaw=yaw - half, most_yaw=yaw + half)
    return scene.Goal(*map(float, ranges))
