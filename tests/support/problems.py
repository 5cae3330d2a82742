"""Nonlinear test problems, written once for JAX and CasADi, and an independent KKT check."""

import re

import jax
import jax.numpy as jnp
import numpy as np

from rakempc.solvers import Constraint, Problem, Tree


def random_tree(size, rng, reach=3):
    """A random tree with shuffled labels; a small `reach` makes it tall."""
    parents = np.array([-1] + [rng.integers(max(0, j - reach), j) for j in range(1, size)])
    label = rng.permutation(size)
    relabelled = np.empty(size, int)
    relabelled[label] = np.where(parents < 0, -1, label[parents])
    return Tree(relabelled)


def fork(trunk, branches, length):
    parents = list(range(-1, trunk))
    for _ in range(branches):
        parents += [trunk, *range(len(parents), len(parents) + length - 1)]
    return Tree(parents)


def probabilities(tree, rng=None):
    p = np.ones(tree.size)
    for node in tree.top_down:
        if children := tree.children[node]:
            share = rng.dirichlet(np.ones(len(children))) if rng else 1 / len(children)
            p[children] = p[node] * share
    return p


RANDOM_PARAMETERS = 36


def random_family(xp, tree, controls):
    """Nonconvex costs, nonlinear dynamics, and every kind of constraint."""

    def dynamics(x, u, p):
        return [
            x[i]
            + 0.3 * (sum(p[3 * i + k] * x[k] for k in range(3)) + p[9 + i] * xp.sin(2 * x[i - 1]))
            + 0.5 * (p[12 + i] * u[0] + p[15 + i] * u[1] + 0.2 * p[18] * x[i] * u[0])
            for i in range(3)
        ]

    def node_cost(x, p):
        bowl = sum((x[i] - p[19 + i]) ** 2 for i in range(3))
        return bowl + p[22] * xp.cos(2 * x[0] + x[1]) + 0.1 * x[2] ** 4

    def obstacle(x, p):
        return p[23] - (x[0] - p[24]) ** 2 - (x[1] - p[25]) ** 2

    return Problem(
        tree,
        2,
        controls=controls,
        dynamics=dynamics,
        node_cost=node_cost,
        control_cost=lambda x, u, p: 0.1 * (u[0] ** 2 + u[1] ** 2) + 0.2 * p[26] * x[0] * u[1],
        state_bounds=([-3, -np.inf, -2], [3, 2.5, np.inf]),
        control_bounds=([-2, -1.5], [1.5, 2]),
        node_constraints=[
            Constraint(obstacle),
            Constraint(lambda x, p: x[2] + 0.3 * x[0] ** 2 - p[27], penalty=3.0),
        ],
        edge_constraints=[
            Constraint(lambda x, u, p: u[0] ** 2 + u[1] ** 2 + 0.3 * xp.sin(x[1]) - p[28]),
            Constraint(lambda x, u, p: p[29] * (u[0] + 0.5 * xp.sin(u[1] + x[2]) - p[30]), True),
            Constraint(lambda x, u, p: u[1] - p[31] * x[0], True, penalty=0.2),
        ],
    )


def random_instance(tree, controls, seed):
    rng = np.random.default_rng(seed)
    p = (
        rng.normal(size=RANDOM_PARAMETERS) * 0.7
        + rng.normal(size=(tree.size, RANDOM_PARAMETERS)) * 0.15
    )
    p[:, 23] = rng.uniform(0.05, 0.8)
    p[:, 28] = rng.uniform(1.0, 4.0)
    only_child = np.array([len(tree.children[i]) == 1 for i in tree.parent_or_self])
    p[:, 29] = (rng.random(tree.size) < 0.3) & (only_child | (controls == "edge"))
    return rng.normal(size=3), p, probabilities(tree, rng)


def cart_pole(xp, tree):
    def dynamics(x, u, p):
        sin, cos, mass, dt = xp.sin(x[1]), xp.cos(x[1]), p[0], 0.05
        push = (u[0] + mass * sin * (0.5 * x[3] ** 2 + 9.81 * cos)) / (1 + mass * sin**2)
        spin = -(push * cos + 9.81 * sin) / 0.5
        return [x[0] + dt * x[2], x[1] + dt * x[3], x[2] + dt * push, x[3] + dt * spin]

    def node_cost(x, p):
        return p[1] * (x[0] ** 2 + 5 * (x[1] - np.pi) ** 2 + 0.1 * x[2] ** 2 + 0.1 * x[3] ** 2)

    return Problem(
        tree,
        1,
        dynamics=dynamics,
        node_cost=node_cost,
        control_cost=lambda x, u, p: 0.01 * u[0] ** 2,
        state_bounds=([-1.5, -np.inf, -np.inf, -np.inf], [1.5, np.inf, np.inf, np.inf]),
        control_bounds=(-15.0, 15.0),
    )


def obstacle_car(xp, tree):
    def dynamics(x, u, p):
        rate = [x[3] * xp.cos(x[2]), x[3] * xp.sin(x[2]), x[3] * u[1], u[0]]
        return [x[k] + 0.2 * rate[k] for k in range(4)]

    return Problem(
        tree,
        2,
        dynamics=dynamics,
        node_cost=lambda x, p: x[1] ** 2 + (x[3] - 5) ** 2,
        control_cost=lambda x, u, p: u[0] ** 2 + 20 * u[1] ** 2,
        control_bounds=([-3, -0.3], [2, 0.3]),
        node_constraints=[Constraint(lambda x, p: 4 - (x[0] - p[0]) ** 2 - (x[1] - p[1]) ** 2)],
    )


def kkt_checker(problem):
    """A function giving the largest KKT residual, from one Lagrangian over the whole problem."""
    tree = problem.tree
    inner = np.flatnonzero(tree.has_parent)
    owners = np.flatnonzero(tree.has_control(problem.controls))
    above, on_edges = tree.parents[inner], problem.controls == "edge"

    def rows(function, *arguments):
        return jax.vmap(lambda *a: jnp.ravel(jnp.asarray(function(*a))))(*arguments)

    def check(solution, x0, params, probability):
        mult = solution.multipliers

        def parts(x, u):
            edge = (x[above], u[inner if on_edges else above], params[inner])
            cost = probability @ rows(problem.node_cost, x, params)[:, 0]
            own = (x[above if on_edges else owners], u[owners], params[owners])
            cost += probability[owners] @ rows(problem.control_cost, *own)[:, 0]
            defect = (x0[None] - x).at[inner].set(rows(problem.dynamics, *edge) - x[inner])
            values = [rows(c.function, x[inner], params[inner]) for c in problem.node_constraints]
            return (
                cost,
                defect,
                values + [rows(c.function, *edge) for c in problem.edge_constraints],
            )

        z = jnp.concatenate([mult.node_constraints, mult.edge_constraints], axis=1)[inner]

        def lagrangian(x, u):
            cost, defect, values = parts(x, u)
            bounds = (mult.state_bounds * x).sum() + (mult.control_bounds * u).sum()
            stacked = jnp.concatenate([z[:, :0], *values], axis=1)
            return cost + (mult.dynamics * defect).sum() + (z * stacked).sum() + bounds

        _, defect, values = parts(solution.x, solution.u)
        by_x, by_u = jax.grad(lagrangian, (0, 1))(solution.x, solution.u)
        at_root = by_x[tree.root]  # whose state is fixed, so it need have no derivative
        errors = [by_x[inner], jnp.where(jnp.isfinite(at_root), at_root, 0), by_u, defect]
        column = 0
        for c, h in zip(
            [*problem.node_constraints, *problem.edge_constraints], values, strict=True
        ):
            z_c, column = z[:, column : column + h.shape[1]], column + h.shape[1]
            over, under = jnp.maximum(h, 0), jnp.maximum(-h, 0)
            if c.penalty is not None:
                high = c.penalty * probability[inner, None]
                low = -high * c.equality
                errors += [over * (high - z_c), under * (z_c - low), z_c - jnp.clip(z_c, low, high)]
            else:
                errors += [h] if c.equality else [over, under * z_c, jnp.minimum(z_c, 0)]
        for value, signed, box in (
            (solution.x[inner], mult.state_bounds[inner], problem.state_bounds),
            (solution.u[owners], mult.control_bounds[owners], problem.control_bounds),
        ):
            lower, upper = (
                jnp.asarray(side, float)[None] * jnp.ones((1, 1)) if np.ndim(side) else side
                for side in box or (-np.inf, np.inf)
            )
            gap = jnp.where(signed > 0, upper - value, jnp.where(signed < 0, value - lower, 0))
            errors += [value - jnp.clip(value, lower, upper), jnp.maximum(gap, 0) * signed]
        return jnp.max(jnp.array([jnp.abs(e).max() for e in errors]))

    return jax.jit(check)


def assert_parallel(text, tree):
    assert "custom_call" not in text  # which a callback would be too
    # A counted loop compares its counter with a constant defined somewhere above it.
    limits = []
    for loop in re.finditer(r"cond \{\n.*compare +LT, %\w+, (%c\w*),", text):
        above = text[text.rindex("func.func", 0, loop.start()) : loop.start()]
        limits += re.findall(rf"{loop[1]} = stablehlo.constant dense<(\d+)>", above)[-1:]
    assert "stablehlo.case" not in text
    assert max(map(int, limits), default=0) <= 10 * np.log2(tree.size) < tree.height / 4


def least_time(xp, steps=20):
    """Move a mass in the least time. The first control sets the duration, which is a state."""

    def move(x, u, p):
        h = (1 - p[0]) * x[2] / steps
        return [x[0] + h * x[1] + h * h * u[0] / 2, x[1] + h * u[0], x[2] + p[0] * u[1]]

    return Problem(
        Tree(np.arange(steps + 2) - 1),
        2,
        dynamics=move,
        node_cost=lambda x, p: p[1] * x[2],
        control_bounds=([-1, 0.1], [1, 100]),
    )


def least_time_data(distance, steps=20):
    """x0, params, probability and state bounds."""
    depth = np.arange(steps + 2)
    low, high = np.full((steps + 2, 3), -np.inf), np.full((steps + 2, 3), np.inf)
    low[-1, :2] = high[-1, :2] = distance, 0
    return np.zeros(3), 1.0 * np.c_[depth == 1, depth == steps + 1], np.ones(steps + 2), (low, high)
