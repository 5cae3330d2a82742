"""Drivers that react: they follow, change lanes, merge and give way, to each other and to the ego.

A source of traffic describes its road as `Lanes`, and at each step everybody on it as `Bodies`.
`Drivers.decide` answers with an acceleration and an offset to steer for, for each body that it
drives. Moving them is up to the source. All arrays span many episodes, and no episode's numbers
depend on another's.

road          lanes and bodies, along and across the road
occupancy     who is next ahead or behind in a lane
temperament   how drivers differ
following     how fast it is comfortable, and how fast it is safe, to follow
lane_changes  when a driver wants another lane, and whether the gap will do
yielding      who asks to be let in, and who lets them
drivers       attention, memory, and one step of all that
streams       each road user's own random numbers
interface     what a driver written in Python sees and returns
"""

from functools import partial

from rakempc import moved
from rakempc.envs.traffic.drivers import Drivers
from rakempc.envs.traffic.interface import Body, Driver, Move, View
from rakempc.envs.traffic.road import Bodies, Lanes
from rakempc.envs.traffic.temperament import Temperament

__getattr__ = partial(moved.attribute, __name__)
__all__ = ["Bodies", "Body", "Driver", "Drivers", "Lanes", "Move", "Temperament", "View"]
