"""Where the ego must be by when: within its goal, and short of a stop line."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from rakempc.envs.scene import UNLIMITED, Array, Goal, Scene

# Of distance, offset, speed and yaw: how far inside its range to aim, and what counts as a metre.
_MARGINS = (1.5, 0.5, 0.7, 0.05)
_SCALES = (1.0, 1.5, 1.0, 10.0)
_TO_CHANGE_LANE = 8.0  # metres
_EARLY = 0.3  # seconds inside the goal's time to aim for


class Ranges(NamedTuple):
    """Each of distance, offset, speed and yaw."""

    lowest: tuple[Any, ...]
    highest: tuple[Any, ...]
    is_there: Any  # else only the distance counts

    def missed_by(self, values: tuple[Any, ...]) -> Array:
        """In square metres. Products with comparisons have far shorter derivatives than maxima."""
        distance, *others = (
            scale**2 * ((value < low) * (value - low) + (value > high) * (value - high)) ** 2
            for scale, value, low, high in zip(_SCALES, values, *self[:2], strict=True)
        )
        return distance + self.is_there * sum(others)


def has_any(scene: Scene, room: Array) -> Array:
    return (abs(scene.road.goal) < UNLIMITED / 2).any() | (room < UNLIMITED)


def ranges(
    scene: Scene, room: Array, time: Array, dt: Array, dt_out: Array, distance: Array, speed: Array
) -> Ranges:
    """For a stage that a manoeuvre reaches at that distance and speed, with that `room` to stop.

    Who is not past the goal when it opens, and not short of it when it closes, passes through it in
    time. The other ranges apply meanwhile.
    """
    goal = Goal(*scene.road.goal)
    (near, far), *others = (
        _narrowed(goal[2 * k], goal[2 * k + 1], margin) for k, margin in enumerate(_MARGINS)
    )
    opens, closes = _narrowed(goal.opens, goal.closes, _EARLY)

    def at(moment: Array, place: Array, otherwise: float) -> Array:
        is_nearest = (time - dt / 2 <= moment) & (moment < time + dt_out / 2)
        return jnp.where(is_nearest, place + speed * (time - moment), otherwise)

    reach = speed * dt + 1
    is_there = (distance > goal.near - reach) & (distance < goal.far + reach)
    is_there &= (time > goal.opens - dt) & (time < goal.closes + dt)
    # One who is early, and has no room left to change lane, must already be in the goal's.
    settled = jnp.maximum(goal.far - _TO_CHANGE_LANE, goal.near - _TO_CHANGE_LANE / 2)
    waits = (time < goal.opens) & (distance > settled) & ~is_there
    waits &= (goal.slowest <= 0) & (goal.near > -UNLIMITED / 2)
    furthest = jnp.where(time < opens - dt / 2, far, at(opens, far, UNLIMITED))  # it never reverses
    furthest = jnp.minimum(furthest, room)
    # A red light outranks the goal's time.
    least = jnp.minimum(at(closes, near, -UNLIMITED), furthest)
    lows, highs = (
        [jnp.full_like(least, end) for end in side] for side in zip(*others, strict=True)
    )
    highs[1] = jnp.where(waits, UNLIMITED, highs[1])  # at any speed
    return Ranges((least, *lows), (furthest, *highs), is_there | waits)


def _narrowed(low: Array, high: Array, margin: float) -> tuple[Array, Array]:
    inset = jnp.minimum(margin, (high - low) / 2)
    return low + inset, high - inset
