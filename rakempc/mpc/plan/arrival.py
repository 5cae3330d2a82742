"""Our term for the goal and the stop lines: the cost of missing their ranges."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from rakempc.envs.scene import Array, Scene
from rakempc.mpc.plan.interface import Nodes
from rakempc.mpc.plan.targets import Ranges, ranges


class Target(NamedTuple):
    x: Any
    y: Any
    cos: Any
    sin: Any
    heading: Any
    ranges: Ranges  # whose distances are from that point of the road
    weight: Any


class Arrival:
    def prepare(self, scene: Scene, nodes: Nodes) -> Target:
        steps = nodes.time, nodes.dt, nodes.dt_out
        found = ranges(scene, nodes.room, *steps, nodes.distance, nodes.coarse[:, 3])
        lowest, highest = ((side[0] - nodes.distance, *side[1:]) for side in found[:2])
        local = Ranges(lowest, highest, found.is_there)
        target = Target(*nodes.road[:5], local, 1.0)
        # The pull of a goal that is far out of reach stays bounded, and so yields to safety.
        missed = self.cost(nodes.coarse.T, target)
        return target._replace(weight=nodes.costs.arrival / jnp.sqrt(1 + missed))

    def cost(self, x: Array, p: Target) -> Array:
        dx, dy = x[0] - p.x, x[1] - p.y
        values = p.cos * dx + p.sin * dy, p.cos * dy - p.sin * dx, x[3], x[2] - p.heading
        return p.weight * p.ranges.missed_by(values)
