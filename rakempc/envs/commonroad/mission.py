"""Turns a planning problem's goal into a route, and a speed that arrives on time."""

from collections.abc import Hashable

import numpy as np

from rakempc.envs import scene
from rakempc.envs.commonroad.reader import Goal, Scenario
from rakempc.envs.geometry.lanes import wrapped
from rakempc.envs.geometry.routing import find_way, route_along
from rakempc.envs.scene import Array, Road

_UNSIGNED_SPEED = 13.9  # on a road with no limit, unless the ego starts faster
_START_MARGIN = 1.5
_SMALL_GOAL = 6.0
_FINAL_APPROACH = 2.5  # seconds in which the goal's speed matters more than its place
_END_MARGIN = 5.0
_OFFSETS = np.linspace(-12, 12, 241)


def reached(goal: Goal, step: int, ego: Array) -> bool:
    turn = (
        goal.heading
        and (ego[2] - goal.heading[0]) % (2 * np.pi) <= goal.heading[1] - goal.heading[0]
    )
    return bool(
        goal.steps[0] <= step <= goal.steps[1]
        and (not goal.regions or any(region.contains(ego[:2])[0] for region in goal.regions))
        and (not goal.speed or goal.speed[0] <= ego[3] <= goal.speed[1])
        and (not goal.heading or turn)
    )


class Mission:
    def __init__(self, scenario: Scenario) -> None:
        self.dt, lanes = scenario.dt, scenario.lanes
        x, y, heading, speed = scenario.ego
        starts = {
            name: 10 * misfit - s for name, s, misfit in lanes.locate(x, y, heading, _START_MARGIN)
        }
        targets = [_goal_lanes(scenario, goal) for goal in scenario.goals]
        if not any(targets):
            starts = dict([next(iter(starts.items()))])
        self.way = way = find_way(lanes, starts, set().union(*targets))
        self.goal = next(
            (g for g, t in zip(scenario.goals, targets, strict=True) if t & set(way)),
            scenario.goals[0],
        )
        spots = [
            r.centre
            for r in self.goal.regions
            if not self.goal.lanelets and r.box()[3:].min() < _SMALL_GOAL
        ]
        self.route = route_along(lanes, way)
        line = self.route.line
        if spots := [spot for spot in spots if abs(line.project(spot)[1]) < _SMALL_GOAL / 2]:
            self.route = route_along(lanes, way, through=spots[0])
            line = self.route.line
        along_first_lane = lanes.lanes[way[0]].line.project(scenario.ego)[0]
        self.start = line.project(scenario.ego, near=along_first_lane)[0]
        limit = lanes.lanes[way[0]].speed_limit
        self.cruise = limit if np.isfinite(limit) else max(speed, _UNSIGNED_SPEED)

        inside = np.zeros(len(line.points), bool)
        for region in self.goal.regions:
            inside |= region.contains(line.points)
        stretch = line.distance[inside & (line.distance > self.start - 1)]
        first, last = (stretch[0], stretch[-1]) if len(stretch) else (-np.inf, line.length)
        margin = min((last - first) / 2, _END_MARGIN)
        self.stretch = first + margin, last - margin
        self.ranges = self._ranges(first, last) if len(stretch) else None

    def road(self, step: int, s: float, ego_speed: float) -> Road:
        road = self.route.ahead(s, ego_speed, self.speed(step, s))
        if self.ranges is None:
            return road
        opens, closes = ((bound - step) * self.dt for bound in self.goal.steps)
        goal = self.ranges._replace(
            near=self.ranges.near - s, far=self.ranges.far - s, opens=opens, closes=closes
        )
        return road._replace(goal=np.array(goal))

    def _ranges(self, first: float, last: float) -> scene.Goal:
        """The goal as seen along the route, from its start."""
        line, middle = self.route.line, np.array((first + last) / 2)
        heading = np.interp(middle, line.distance, self.route.heading)
        across = line.at(middle) + _OFFSETS[:, None] * [-np.sin(heading), np.cos(heading)]
        outside = _OFFSETS[~np.any([r.contains(across) for r in self.goal.regions], axis=0)]
        right = outside[outside < 0].max(initial=_OFFSETS[0])
        ranges = scene.Goal(first, last, right, outside[outside > 0].min(initial=_OFFSETS[-1]))
        if self.goal.speed:
            ranges = ranges._replace(slowest=self.goal.speed[0], fastest=self.goal.speed[1])
        if self.goal.heading:
            low, high = self.goal.heading
            yaw, half = wrapped((low + high) / 2 - heading), (high - low) / 2
            ranges = ranges._replace(least_yaw=yaw - half, most_yaw=yaw + half)
        return ranges

    def speed(self, step: int, s: float) -> float:
        """Cruise, unless that would reach the goal too early, too late or at the wrong speed."""
        opens, closes = ((bound - step) * self.dt for bound in self.goal.steps)
        slack = min((closes - opens) / 3, 1.0)
        slowest = (self.stretch[0] - s) / max(closes - slack, 0.5)
        fastest = max(self.stretch[1] - s, 0) / max(opens + slack, 0.5) if opens > 0 else np.inf
        low, high = self.goal.speed or (0.0, np.inf)
        room = high - low  # aim inside the goal's range, not at its ends
        low = low + min(room / 4, 1.0) * (low > 0)
        high = high - min(room / 2, 1.0)
        to_go = max(opens, (self.stretch[0] - s) / max(self.cruise, 1.0))
        # Brake into the goal's speed, rather than crawling all the way there.
        high += 2.0 * max(to_go - _FINAL_APPROACH, 0)
        wanted = min(max(min(max(self.cruise, low), high), slowest), fastest)
        return float(max(min(max(wanted, low), high) if to_go < _FINAL_APPROACH else wanted, 0))


def _goal_lanes(scenario: Scenario, goal: Goal) -> set[Hashable]:
    if goal.lanelets:
        return set(goal.lanelets)
    heading = sum(goal.heading) / 2 if goal.heading else None
    return {
        name
        for region in goal.regions
        for name, *_ in scenario.lanes.locate(region.centre[0], region.centre[1], heading)
    }
