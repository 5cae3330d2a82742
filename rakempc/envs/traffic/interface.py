"""What a driver written in Python sees, and what it returns.

Places are on the road: `x` along it, and `y` to the left of the rightmost lane's centre.
"""

from typing import Any, NamedTuple, Protocol


class Body(NamedTuple):
    x: float
    y: float
    speed: float  # along the road; negative against it
    lateral_speed: float
    length: float  # of its outline along the road
    width: float


class Move(NamedTuple):
    acceleration: float  # in the direction that it drives
    y: float  # the offset to steer for


class View(NamedTuple):
    time: float
    dt: float
    me: Body
    ego: Body
    others: Any  # a NumPy record array with a Body's fields, without these two
    phase: int  # how many of its phases have begun
    suggested: Move  # by our own model


class Driver(Protocol):
    """One is built for each road user and episode, with its `options` as arguments. If it has an
    argument `rng`, that is a NumPy generator of its own. The oracle copies it to look ahead."""

    def drive(self, view: View) -> Move: ...
