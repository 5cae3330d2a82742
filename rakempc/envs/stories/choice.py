"""Which of a story's many road users get a slot in the Scene, and which slot."""

import numpy as np

from rakempc.envs.scene import Array, Kind, Road
from rakempc.envs.slots import closest_approach
from rakempc.envs.stories import sight
from rakempc.envs.stories.script import LANE
from rakempc.envs.stories.traffic import Traffic
from rakempc.envs.traffic.occupancy import NOBODY

# These are in metres of closest approach.
_QUEUED = (
    1.0  # for each vehicle between it and the ego in its lane, or a queue would take all slots
)
_KNOWN = 0.3  # for one that has a slot, so that beliefs about it are not lost at every step


def unimportance(traffic: Traffic, ego: Array, place: tuple[Array, Array], road: Road) -> Array:
    """(episodes, users), from where they are and how they move alone. `place` is the ego's distance
    and offset."""
    script, (x, y) = traffic.script, place
    score = closest_approach(ego, road, traffic.state, traffic.size, y, np.float32)
    queues = traffic.ways.follows & (script.kind != Kind.PEDESTRIAN) & (script.kind != Kind.EMPTY)
    ahead = traffic.x - x[:, None]
    queue = np.where(queues, 2 * np.rint(traffic.y / LANE) + (ahead > 0), -1e6)
    order = np.argsort(queue * 1e6 + np.minimum(abs(ahead), 1e5), axis=1, kind="stable")
    rows, places = np.arange(len(ego))[:, None], np.arange(order.shape[1])
    is_head = np.diff(queue[rows, order], prepend=-np.inf) != 0
    between = np.empty(order.shape)
    between[rows, order] = places - np.maximum.accumulate(places * is_head, 1)
    return np.where(script.kind == Kind.EMPTY, np.inf, score + _QUEUED * between * queues)


def chosen(score: Array, before: Array, traffic: Traffic, eye: Array | None) -> Array:
    """(episodes, slots): the user in each, or NOBODY. Whoever had one `before` stays in the same.
    Those that are hidden from the `eye`, which is the ego's state, get none."""
    (episodes, count), slots = score.shape, before.shape[1]
    rows = np.arange(episodes)[:, None]
    had = np.zeros((episodes, count + 1), bool)  # the last column is NOBODY's
    had[rows, before] = True
    order = np.argsort(score - _KNOWN * had[:, :-1], axis=1, kind="stable")
    fits = np.isfinite(score[rows, order])
    if eye is not None and (blocks_view := traffic.script.blocks_view > 0).any():
        for start in range(0, count, 2 * slots):  # as far down the order as it takes
            some = slice(start, start + 2 * slots)
            own = traffic.state, traffic.size, blocks_view, order[:, some]
            fits[:, some] &= ~sight.hidden(eye, *own)
            if (fits[:, : some.stop].sum(1) >= slots).all():
                break
    fits &= fits.cumsum(1) <= slots
    has = np.zeros_like(had)
    has[rows, order] = fits
    found = np.where(has[rows, before], before, NOBODY)
    is_new, is_free = fits & ~had[rows, order], found == NOBODY
    found[is_free & (is_free.cumsum(1) <= is_new.sum(1)[:, None])] = order[is_new]
    return found
