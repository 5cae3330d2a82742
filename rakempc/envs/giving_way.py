"""Whether a driver waits at the Scene's junction, and where. `xp` is NumPy or JAX's.

A plan of a few seconds cannot tell if there is time to get through a junction from rest, and would
creep in until it stands in somebody's way. So this compares, for each conflict, when the ego would
be in its zone if it went now with when the other will be. If those times come too close, or a queue
leaves no room beyond the junction, or somebody stands across its way, the ego waits at the line.

It does not wait for ever. The longer it has waited, and the less time it has to spare, the smaller
the gap that it takes, until it counts on others to slow a little. Once it is over the line, or
cannot afford the wait, the planner alone decides. Keeping clear of everybody is always its job.
"""

from typing import Any

import numpy as np

from rakempc.envs.scene import (
    ROAD_SAMPLES,
    UNLIMITED,
    Array,
    Conflict,
    Goal,
    Junction,
    Priority,
    Scene,
)

_ACCELERATION, HURRIED = 2.0, 0.7  # the ego's, and by what share more if it hurries
_THEIR_ACCELERATION, _THEIR_GAIN = 1.0, 3.0  # and by how many m/s
_LEAST_SPEED, _CREEPING, _STANDING = 3.0, 1.0, 0.5
_BEFORE, _AFTER = 1.0, 0.3  # seconds that the ego keeps ahead of one who goes first, and behind
_SPARE_ROOM = 1.0  # metres at each end of a zone, which a hurried driver does without
_AMPLE, _SCARCE = 25.0, 12.0  # seconds of spare time, between which it comes to hurry
_AFFORDABLE = 0.3  # the share of them that one wait may take, as more are likely to follow
# The hardest braking: of the ego, of one who should give way, and of one who is asked to.
_BRAKING, _THEIR_BRAKING, _EASY_BRAKING = 4.0, 4.5, 2.0
# Seconds of waiting after which the ego no longer waits for one who stands in a zone, hurries,
# asks others to slow, and joins a queue that it has no room behind.
_NOT_COMING, _IMPATIENT, _INSISTENT, _QUEUE_IS_PARKED = 6.0, 10.0, 15.0, 40.0
_SHORT_OF_IT, _OVER_IT, _BEHIND_A_QUEUE = 0.5, 1.0, 1.5  # metres


def room_to_give_way(scene: Scene, xp: Any = np) -> Array:
    """How far the ego may still go, or UNLIMITED."""
    junction = junction_in(scene, xp)
    conflicts = Conflict(*xp.moveaxis(scene.road.conflicts, -1, 0))
    speed = scene.ego[..., 3:]
    length, delay = (xp.expand_dims(a, -1) for a in (scene.vehicle.length, scene.vehicle.delay))

    near = Goal(*xp.moveaxis(scene.road.goal[..., None], -2, 0)).near
    no_room = junction.queue < xp.minimum(junction.exit + length + _BEHIND_A_QUEUE, UNLIMITED)
    no_room &= (near <= -UNLIMITED / 2) | (near > junction.queue)  # the goal may lie before it
    # Behind a queue the ego may gain by moving up, but not behind somebody inside the junction.
    patience = xp.where(junction.queue < junction.exit, UNLIMITED, junction.spare_time)
    no_room &= junction.waited < xp.minimum(patience, _QUEUE_IS_PARKED)
    wait = _waits(scene, junction, conflicts, length, xp)
    is_wanted = no_room | (wait > 0) & (wait < _AFFORDABLE * junction.spare_time)
    room = junction.line - length / 2
    can_stop = speed**2 <= 2 * _BRAKING * (room - delay * speed)
    can_stop |= (speed < _CREEPING) & (room > -_OVER_IT)
    return xp.where(is_wanted & can_stop, room - _SHORT_OF_IT, UNLIMITED).min(-1)


def junction_in(scene: Scene, xp: Any = np) -> Junction:
    """Each field with a last axis of one, to meet the conflicts or the stop lines."""
    return Junction(*xp.moveaxis(scene.road.junction[..., None], -2, 0))


def hurry_at(junction: Junction, xp: Any = np) -> Array:
    """From 0 to 1."""
    for_the_goal = (_AMPLE - junction.spare_time) / (_AMPLE - _SCARCE)
    return xp.clip(xp.maximum(junction.waited / _IMPATIENT, for_the_goal), 0, 1)


def _waits(scene: Scene, junction: Junction, conflicts: Conflict, length: Array, xp: Any) -> Array:
    """For each conflict, how long the ego must hold back for it."""
    road, users, own, waited = scene.road, scene.users, scene.ego[..., 3:], junction.waited
    who = conflicts.id[..., None] == users.id[..., None, :]
    speed, their_length = (
        xp.where(who, field[..., None, :], 0).max(-1)
        for field in (users.state[..., 3], users.size[..., 0])
    )
    ahead = xp.expand_dims(road.spacing, -1) * ROAD_SAMPLES
    within = (ahead >= junction.line) & (ahead <= junction.exit)
    through = xp.maximum(xp.where(within, road.speed, UNLIMITED).min(-1), _LEAST_SPEED)[..., None]
    care = 1 - hurry_at(junction, xp)
    half, their_half = (size / 2 - _SPARE_ROOM * (1 - care) for size in (length, their_length))

    top, acceleration = (
        xp.maximum(through, (own + through) / 2),
        _ACCELERATION * (1 + HURRIED * (1 - care)),
    )
    enters = _time_for(conflicts.begin - half, own, top, acceleration, xp)
    leaves = _time_for(conflicts.end + half, own, top, acceleration, xp)
    to_go = conflicts.their_begin - their_half
    comes = _time_for(to_go, speed, speed + care * _THEIR_GAIN + 1e-3, _THEIR_ACCELERATION, xp)
    is_gone = (conflicts.their_end + their_length / 2) / xp.maximum(speed, 1e-3)

    braking = xp.where(waited > _INSISTENT, _EASY_BRAKING, 0)
    braking = xp.where(conflicts.priority == Priority.EGO, _THEIR_BRAKING, braking)
    meets = (comes < leaves + care * _BEFORE) & (is_gone > 0) & (speed**2 >= 2 * braking * to_go)
    for_moving = meets * (is_gone + care * _AFTER - enters)
    stands_in_it = abs(conflicts.their_begin + conflicts.their_end) < their_length + _SHORT_OF_IT
    wait = xp.where(speed > _STANDING, for_moving, stands_in_it * (_NOT_COMING - waited))
    return wait * ((conflicts.end > conflicts.begin) & (leaves > 0))


def _time_for(distance: Array, speed: Array, top: Array, acceleration: Array, xp: Any) -> Array:
    """Speeding up to `top`."""
    distance, gain = xp.maximum(distance, 0), xp.maximum(top - speed, 0)
    reached = xp.sqrt(speed**2 + 2 * acceleration * distance)
    at_top = (distance + gain**2 / (2 * acceleration)) / top
    return xp.where(reached < top, (reached - speed) / acceleration, at_top)
