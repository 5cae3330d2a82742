"""Who gives way where two lanes cross or join, in right-hand traffic.

The first of these rules that tells the two apart decides:

1. What the map says of this pair.
2. Signs, unless lights are on. A red light is the business of `junctions`, as it changes.
3. Who is on a roundabout goes before who enters it.
4. Who turns left gives way to oncoming traffic.
5. Where two lanes merge at a shallow angle, the one that bends more gives way, or else the right.
6. A road that ends gives way to one that goes on.
7. Who comes from the right goes first. For a map that is known to lack its signs, nobody knows.
"""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from rakempc.envs.maps.lanes import LaneMap, wrapped
from rakempc.envs.scene import Priority

_ONCOMING, _SHALLOW, _STRAIGHT = math.radians(135), math.radians(40), math.radians(35)
_BENDS_MORE = 0.2  # radians
_AROUND = 25.0  # metres before and after the meeting, within which a lane's turn counts
_LONGEST_RING, _ROUND = 300.0, 0.2  # and by what share a ring's radius may vary


class Movement(NamedTuple):
    """A lane where it meets another."""

    lane: Hashable
    approach: float  # the heading with which it comes
    turn: float  # to the left

    @staticmethod
    def at(lanes: LaneMap, name: Hashable, s: float) -> "Movement":
        line = lanes.lanes[name].line
        before, after = line.headings[line.segment(np.array([s - _AROUND, s + _AROUND]))].tolist()
        return Movement(name, before, wrapped(after - before))


def priority(
    lanes: LaneMap, ego: Movement, other: Movement, by_signs: bool = True, is_signed: bool = True
) -> Priority:
    """`is_signed` is whether the map has the signs that the road has."""
    ours, theirs = lanes.lanes[ego.lane], lanes.lanes[other.lane]
    angle = wrapped(other.approach - ego.approach)  # positive for one who comes from the right
    bends = abs(ego.turn) - abs(other.turn)
    # Each is positive if the other goes first.
    if lead := (other.lane in ours.yields_to) - (ego.lane in theirs.yields_to):
        return Priority(lead)
    if by_signs and theirs.priority != ours.priority:
        return _by(theirs.priority - ours.priority)
    if lead := _is_on_a_ring(lanes, other.lane) - _is_on_a_ring(lanes, ego.lane):
        return Priority(lead)
    if abs(angle) > _ONCOMING:
        return _by(ego.turn - other.turn)
    if abs(angle) < _SHALLOW:
        return _by(bends if abs(bends) > _BENDS_MORE else -angle)
    if lead := _goes_on(lanes, other) - _goes_on(lanes, ego):
        return Priority(lead)
    return _by(angle) if is_signed else Priority.UNKNOWN


def _by(lead: float) -> Priority:
    return Priority((lead > 0) - (lead < 0))


def _goes_on(lanes: LaneMap, movement: Movement) -> bool:
    """Whether one can drive straight on from its road."""
    road = [*lanes.predecessors[movement.lane]]
    for name in road:
        lane = lanes.lanes[name]
        road += [n for n in (lane.left, lane.right) if n is not None and n not in road]
    exits = (lanes.lanes[n].line for name in road for n in lanes.lanes[name].successors)
    turns = [wrapped(line.headings[-1] - line.headings[0]) for line in exits]
    return bool(min(map(abs, [movement.turn, *turns])) < _STRAIGHT)


def _is_on_a_ring(lanes: LaneMap, name: Hashable) -> bool:
    """Whether always keeping left leads back to it, and nearly in a circle."""
    ring, length = [name], 0.0
    while length < _LONGEST_RING and (lane := lanes.lanes[ring[-1]]).successors:
        length += lane.line.length
        end = lane.line.headings[-1]
        next_ = max(lane.successors, key=lambda n: wrapped(lanes.lanes[n].line.headings[-1] - end))
        if next_ == name:
            shares = np.linspace(0, 1, 5)
            points = np.concatenate([lanes.lanes[n].at_share(shares)[0] for n in ring])
            radius = np.hypot(*(points - (points.min(0) + points.max(0)) / 2).T)
            return bool(abs(radius / radius.mean() - 1).max() < _ROUND)
        ring.append(next_)
    return False
