"""Adds a comb's teeth to its trunk, which is laid out as a chain.

On the trunk, road users go on with what they are believed to be doing. A tooth leaves it at each of
the first steps, for "something has begun, and is noticed now", with the hazard of that. It has its
own manoeuvre from there, so one tooth may stop where the next passes or changes lane. The solver
then bends the trunk just as far as the teeth's costs make worthwhile.

Two things in this depend on the plan, and both enter the trunk's cost to first order:

- The hazard that remains after the last tooth. A comb would else put a risky passage off for ever.
  The same holds wherever the next tooth has less to fear, as when it can get by.
- A driver is likelier to give way to an ego that edges in. One more tooth stands for that, and the
  trunk edges as far as the saving on that tooth pays for.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rakempc.envs.scene import Scene
from rakempc.mpc.branch import teeth
from rakempc.mpc.branch.topology import Topology
from rakempc.mpc.plan import manoeuvres
from rakempc.mpc.plan.clearance import Context
from rakempc.mpc.plan.interface import Nodes
from rakempc.mpc.plan.motions import Start
from rakempc.mpc.plan.tooth import ASKING_TIME, Tooth, Trunk, tooth
from rakempc.mpc.predict.interface import Onsets
from rakempc.mpc.predict.onsets import Departures
from rakempc.solvers.backends.passes import each

_CREEPING = 2.0  # the closing speed below which a metre no longer means ever more time
_HEDGING = 2.0  # the trunk has begun to speed up at its last tooth, and shows half of that cost
_ELSEWHERE = 0.6  # lanes between the ends of the last plan and of the anchor, if they are two ways


def with_teeth(
    topology: Topology,
    scene: Scene,
    context: Context,
    trunk: Nodes,
    anchor: manoeuvres.Anchor,
    lasting: Array,
    onsets: Onsets,
    plan: Array,
    exposure: Array,
    alpha: Array,
) -> Nodes:
    """`plan` holds the trunk's states as last solved, and `exposure` what a second's hazard then
    cost at each tooth. With an `alpha` below one, the cost is the nested CVaR."""
    layout, model = topology.layout, context.model
    stages, count = layout.tooth_stages, layout.teeth
    lasting &= onsets.begun.ravel() > 0  # or sharing a likely mode would hide its hazard
    is_stale = abs(anchor.offset[-1, 0] - context.last_lane) > _ELSEWHERE * context.road.lane_width
    starts = _starts(context, jnp.where(is_stale, trunk.coarse, plan), stages[:, 0])
    dt = trunk.time[stages] - trunk.time[np.c_[stages[:, 0] - 1, stages[:, :-1]]]
    hazard = onsets.hazard.reshape(len(lasting), -1)[:, :count] * context.dt[None, :count]
    mass = jnp.c_[hazard * ~lasting[:, None], ASKING_TIME * onsets.response.ravel()].T
    departures = Departures.of(scene, context.futures, context.dt)
    shared = Trunk(anchor, trunk.time, lasting, departures, layout.walls)
    rows = stages.astype(np.int32), dt, starts, mass, np.arange(count + 1) == count
    found = each(partial(tooth, scene, context, shared), *rows)
    chance = teeth.chance_of(found.mass)
    chance = jnp.append(teeth.feared(chance[:-1], found.excess[:-1], alpha), chance[-1])
    on_trunk, on_teeth = teeth.probabilities(stages[:, 0], chance, layout.steps)

    last = stages[count - 1, 0]
    speeds = jnp.stack([starts.speed[count - 1], anchor.speed[last, 0]])
    slow, unhedged = context.weights.speed * (trunk.road.speed[last] - speeds) ** 2
    hedging = jnp.maximum(slow - unhedged, 0) * (found.mass[:count].max() > 0)
    pull = model.leaf_share * _pull(exposure, hedging, (starts.speed - found.pace)[:count])

    def joined(ours: Array, theirs: Array) -> Array:
        return jnp.concatenate([ours, theirs.reshape(-1, *ours.shape[1:])])

    def along(values: Array) -> Array:
        return jnp.broadcast_to(values[:, None], stages.shape)

    lane = trunk.lane + found.edge[-1]
    names = Tooth._fields[:6]
    return trunk._replace(
        stage=topology.stage,
        time=trunk.time[topology.stage],
        dt=joined(trunk.dt, dt),
        dt_out=joined(trunk.dt_out, jnp.c_[dt[:, 1:], dt[:, -1]]),
        probability=joined(on_trunk, along(on_teeth)),
        lane=joined(lane, along(jnp.where(found.mass > 0, found.lane, lane[0]))),
        pull=jnp.pad(pull, (1, topology.tree.size - count - 1)),
        leaders=found.leader,
        **{n: jax.tree.map(joined, getattr(trunk, n), getattr(found, n)) for n in names},
    )


def _pull(exposure: Array, hedging: Array, closing: Array) -> Array:
    """What a metre is worth where each tooth leaves. Where the exposure falls off, it is so much
    less time in it. At the last, it also ends the `hedging` sooner, which is what slowing costs
    a second. Without that, a trunk stops short of a danger to save its run-up for later."""
    exposure, closing = jnp.maximum(exposure, 0), jnp.maximum(closing, 0)
    fall = jnp.maximum(exposure - jnp.append(exposure[1:], 0), 0)
    pull = fall * closing / (closing**2 + _CREEPING**2)
    return pull.at[-1].add(_HEDGING * hedging / jnp.maximum(closing[-1], _CREEPING))


def _starts(context: Context, trunk: Array, stages: np.ndarray) -> Start:
    x, y, heading, speed = trunk[stages].T
    distance, offset, frame = context.road.locate(x, y)
    acceleration = (speed - trunk[stages - 1, 3]) / context.dt[stages - 1]
    slope = heading - frame.heading
    return Start(distance, jnp.maximum(speed, 0), acceleration, offset, slope, 0 * slope)
