"""How hard each scripted road user brakes for the others ahead of it, each in its own frame."""

from typing import Any

import numpy as np

from rakempc.envs.motion import idm
from rakempc.envs.scene import USER_SLOTS, Array, Kind
from rakempc.envs.stories.script import LANE
from rakempc.envs.traffic.occupancy import NOBODY, Occupancy, spread
from rakempc.envs.traffic.road import Bodies

_CLEARANCE = 0.2
_NEXT = np.arange(USER_SLOTS - 1)  # as many as it can have among a few


class AmongFew:
    """Compares everybody with everybody."""

    def __init__(self, script: Any) -> None:
        self.joint_length, self.joint_width = (
            (a[:, None] + a[..., None]) / 2 for a in (script.length, script.width)
        )
        self.is_other = ~np.eye(script.x.shape[1], dtype=bool)

    def braking(self, traffic: Any, bodies: Bodies | None) -> Array:
        if traffic.ways.are_the_map:
            x, y, speed = traffic.x[:, None], traffic.y[:, None], traffic.vx[:, None]
        else:
            x, y, speed = traffic.ways.seen(traffic.state)
        ahead, aside = x - traffic.x[..., None], y - traffic.y[..., None]
        leads = (ahead > 0) & (abs(aside) < self.joint_width + _CLEARANCE) & self.is_other
        gap, headway = ahead - self.joint_length, traffic.script.headway[..., None]
        braking = idm.following(traffic.vx[..., None], speed, gap, headway)
        return np.where(leads, braking, 0).min(-1, initial=0)


class AmongMany:
    """Sorts the users into strips as wide as a lane, once for each frame that somebody moves in."""

    def __init__(self, script: Any) -> None:
        moves = (script.kind != Kind.EMPTY) & (script.kind != Kind.STATIC) & (script.reacts == 0)
        self.episode, self.column = np.nonzero(moves)
        heading = np.nan_to_num(script.heading[moves], nan=np.inf)
        frames, self.frame = np.unique(np.c_[self.episode, heading], axis=0, return_inverse=True)
        self.frame_episode, self.follows = frames[:, 0].astype(int), np.isinf(frames[:, 1:])
        angle = np.radians(np.where(self.follows, 0, frames[:, 1:]))
        self.angle, self.cos, self.sin = angle, np.cos(angle), np.sin(angle)

    def braking(self, traffic: Any, bodies: Bodies) -> Array:
        script, found = traffic.script, np.zeros(traffic.x.shape)
        if not len(self.frame):
            return found
        episode, me = self.frame_episode, (self.frame, self.column)
        on_the_road = bodies.x, bodies.y, bodies.vx
        x, y, speed = (part.reshape(len(found), -1)[episode, :-1] for part in on_the_road)
        if not self.follows.all():
            east, north, heading, own = np.moveaxis(traffic.state[episode], -1, 0)
            x = np.where(self.follows, x, self.cos * east + self.sin * north)
            y = np.where(self.follows, y, self.cos * north - self.sin * east)
        half = (script.width[episode] + _CLEARANCE) / 2
        first, last = np.rint((y - half) / LANE), np.rint((y + half) / LANE)
        lowest, highest = np.full(len(x), np.inf), np.full(len(x), -np.inf)
        np.minimum.at(lowest, self.frame, first[me])
        np.maximum.at(highest, self.frame, last[me])
        is_near = (last >= lowest[:, None]) & (first <= highest[:, None])
        frame, column = np.nonzero(is_near & (script.kind != Kind.EMPTY)[episode])
        row, strip = spread(first[frame, column], last[frame, column])
        frame, column = frame[row], column[row]
        occupancy = Occupancy(column, frame, strip, x[frame, column])

        row, strip = spread(first[me], last[me])
        frame, column = self.frame[row], self.column[row]
        leaders = occupancy.around(frame, strip, x[frame, column], np.ones(1), _NEXT)
        aside = abs(y[frame, leaders] - y[frame, column])
        is_in_the_way = aside < half[frame, leaders] + half[frame, column]
        nth, row = np.nonzero(is_in_the_way & (leaders != NOBODY))
        frame, column, leader = frame[row], column[row], leaders[nth, row]
        who, other = (episode[frame], column), (episode[frame], leader)
        gap = x[frame, leader] - x[frame, column] - (script.length[who] + script.length[other]) / 2
        theirs = speed[frame, leader]
        if not self.follows.all():
            along = own[frame, leader] * np.cos(heading[frame, leader] - self.angle[frame, 0])
            theirs = np.where(self.follows[frame, 0], theirs, along)
        braking = idm.following(traffic.vx[who], theirs, gap, script.headway[who])
        np.minimum.at(found.ravel(), np.ravel_multi_index(who, found.shape), braking)
        return found
