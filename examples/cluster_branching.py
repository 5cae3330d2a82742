"""A branching rule that clusters joint futures by k-means, and gives each cluster a branch.

rakempc run policy.predictor=sampling_predictor.Sampler policy.branching=cluster_branching.Clusters
"""

from dataclasses import dataclass

import jax.numpy as jnp

from rakempc.envs import Scene
from rakempc.mpc import Branching, Futures, Prospects, fanned
from rakempc.mpc.settings import TreeShape
from rakempc.solvers import Tree


@dataclass
class Clusters:
    count: int = 4
    time: float = 0.75  # seconds until the ego can tell them apart

    def tree(self, shape: TreeShape) -> Tree:
        return fanned(shape, {self.time: self.count})

    def branch(self, scene: Scene, futures: Futures, prospects: Prospects) -> Branching:
        # Futures are alike if they make the same manoeuvres dangerous, whoever is the cause.
        points, weight = jnp.sqrt(prospects.danger.sum(0)), futures.by_slot[0]

        def distances(centres: jnp.ndarray) -> jnp.ndarray:
            return ((points[:, None] - centres[None]) ** 2).sum(-1)

        centres = (weight @ points)[None]
        for _ in range(self.count - 1):  # each next seed is the worst explained future
            seed = (weight * distances(centres).min(1)).argmax()
            centres = jnp.concatenate([centres, points[seed][None]])
        for _ in range(3):
            cluster = distances(centres).argmin(1)
            members = (jnp.arange(self.count)[:, None] == cluster[None]) * weight[None]
            mass = members.sum(1, keepdims=True)
            centres = jnp.where(mass > 0, members @ points / (mass + 1e-12), centres)
        rank = jnp.argsort(jnp.argsort(-mass[:, 0]))  # the first scenario should be the likeliest
        return Branching.by_scenario(prospects.topology, futures, rank[cluster])
