"""Recovers a driver's cost weights from demonstrations, by differentiating through the solver."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

from rakempc.solvers import Problem, Solver, Tree, configure

configure()

# Reach a stop line at 0. After four steps it turns out whether the road is dry or icy.
tree = Tree([-1, *range(12), 4, *range(13, 20)])
grip = np.r_[[1.0] * 13, [0.4] * 8]
probability = np.r_[[1.0] * 5, [0.8] * 8, [0.2] * 8]
solver = Solver(
    Problem(
        tree,
        control_size=1,
        dynamics=lambda x, u, p: x + 0.4 * jnp.stack([x[1], p["grip"] * u[0]]),
        node_cost=lambda x, p: p["weights"] @ x**2,
        control_cost=lambda x, u, p: u[0] ** 2,
        control_bounds=(-3.0, 2.0),
    )
)
starts = np.random.default_rng(0).uniform([-12, 0], [-4, 5], (16, 2))


def drives(log_weights: jax.Array) -> jax.Array:
    params = {"grip": grip, "weights": jnp.tile(jnp.exp(log_weights), (tree.size, 1))}
    return jax.vmap(lambda x0: solver.solve(x0, params, probability).u)(starts).ravel()


true = np.array([0.3, 1.5])
shown = drives(jnp.log(true)) + 0.02 * np.random.default_rng(1).normal(size=16 * tree.size)
fit = least_squares(lambda w: drives(w) - shown, np.zeros(2), jac=jax.jit(jax.jacfwd(drives)))
print("true weights:", true)
print("recovered:", np.exp(fit.x).round(2), f"in {fit.nfev} steps")
