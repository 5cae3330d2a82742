"""How drivers differ. None of it can be observed, except in what they do."""

from typing import NamedTuple

from rakempc.envs.scene import Array


class Temperament(NamedTuple):
    """A number for one driver, or an array for many."""

    desired_speed: Array
    headway: Array  # seconds behind its leader
    speed_rate: Array  # its acceleration from rest
    shift_speed: Array  # across the road, when it changes lane
    courtesy: Array  # at 1 it lets anybody in, and at 0 only one who forces it
    eagerness: Array  # to change to a faster lane. At 0 it changes only when it must
    reaction: Array  # seconds from one look at the road to the next
    lapses: Array  # of attention, in a minute
    lapse_time: Array  # their mean length in seconds


def traits_of(temper: float, alertness: float, speed_limit: float) -> dict[str, float]:
    """A Temperament's fields. Both numbers go from 0 to 1: from calm to pushy, and from slow to
    quick."""
    return {
        "desired_speed": speed_limit * (0.85 + 0.3 * temper),
        "headway": 1.8 - 0.9 * temper,
        "speed_rate": 1.2 + 1.2 * temper,
        "shift_speed": 0.9 + 0.6 * temper,
        "courtesy": 1 - temper,
        "eagerness": 0.4 + 1.2 * temper,
        "reaction": 1 - 0.6 * alertness,
        "lapses": 1.0,
        "lapse_time": 1.5,
    }
