"""Eases a line's tight corners as a driver does: wide on the way in and out, and close at the apex.

Maps drawn from street data have corners that a car can hardly steer. Moving each point sideways by
n changes the curvature k to about k + n'' + k^2 n. The sum of its squares, with a price on n, is
least for the solution of one banded system. The price rises wherever n is beyond its leeway.
"""

import numpy as np
from scipy.linalg import solveh_banded

from rakempc.envs.scene import Array

_LENGTH = 5.0  # metres over which a corner is spread
_GENTLE = 0.04  # a curvature that needs no easing
_ROUNDS = 4


def eased(points: Array, leeway: Array) -> Array:
    """The points are evenly spaced, and each may move by its `leeway` to either side."""
    direction = np.gradient(points, axis=0)
    heading, step = np.unwrap(np.arctan2(*direction.T[::-1])), np.hypot(*direction.T).mean()
    curvature = np.gradient(heading) / step
    if len(points) < 5 or abs(curvature).max() < _GENTLE:
        return points
    side, middle = step**-2, curvature**2 - 2 * step**-2  # the rows of n'' + k^2 n
    bands = np.zeros((3, len(points)))
    bands[1, 1:], bands[0, 2:] = side * (middle[1:] + middle[:-1]), side**2
    pull = -middle * curvature - side * np.convolve(curvature, [1, 0, 1], "same")
    price, leeway = np.full(len(points), _LENGTH**-4), np.maximum(leeway, 0.01)
    for _ in range(_ROUNDS):
        bands[2] = middle**2 + 2 * side**2 + price
        offset = solveh_banded(bands, pull, check_finite=False)
        price = price * np.clip(abs(offset) / leeway, 1, 10) ** 2
    return points + offset[:, None] * np.c_[-np.sin(heading), np.cos(heading)]
