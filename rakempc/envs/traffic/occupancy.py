"""Who is next ahead or behind in a lane. One sort answers that for all, at any number of users."""

import numpy as np

from rakempc.envs.scene import Array

NOBODY = -1
# A sorting key holds the episode, the lane, and the place in steps of 1/64 m. Whole numbers keep
# the order within an episode free of the episode's own number.
_LANE_BITS, _PLACE_BITS, _STEPS_PER_METRE = 15, 28, 64


class Occupancy:
    def __init__(self, who: Array, episode: Array, lane: Array, x: Array) -> None:
        """One entry for each lane that somebody is in."""
        keys = _key(episode, lane, x)
        order = np.argsort(keys, kind="stable")
        self.keys = keys[order]
        # A last entry that is in no lane answers all that reach past either end.
        self.lane, self.who = np.append(self.keys >> _PLACE_BITS, -1), np.append(who[order], NOBODY)

    def around(self, episode: Array, lane: Array, x: Array, direction: Array, nth: Array) -> Array:
        """(len(nth), places): 0 is the next ahead, 1 the one after it, and -1 the next behind.
        One who is exactly abreast counts as behind."""
        keys, is_forward = _key(episode, lane, x), direction > 0
        place = self.keys.searchsorted(keys + is_forward)
        nth = np.asarray(nth)[:, None]
        place = np.where(is_forward, place + nth, place - 1 - nth)
        place = np.minimum(np.maximum(place, -1), len(self.keys))
        return np.where(self.lane[place] == keys >> _PLACE_BITS, self.who[place], NOBODY)


def spread(first: Array, last: Array) -> tuple[Array, Array]:
    """For rows that each cover the lanes `first` to `last`: the row and the lane of every entry."""
    counts = np.maximum(last - first + 1, 0).astype(int)
    row = np.arange(len(counts)).repeat(counts)
    return row, first[row].astype(int) + np.arange(len(row)) - (counts.cumsum() - counts)[row]


def _key(episode: Array, lane: Array, x: Array) -> Array:
    middle = 1 << _PLACE_BITS - 1
    place = np.minimum(np.maximum(x * _STEPS_PER_METRE, 1 - middle), middle - 2) + middle
    own = (episode << _LANE_BITS) + lane + (1 << _LANE_BITS - 1)
    return (own << _PLACE_BITS) + place.astype(np.int64)
