"""Models with more states than a car has, for the benchmarks of larger blocks."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from rakempc.solvers import Constraint, Problem, family

NODES = 100  # of all but the quadrotor
# Position, attitude as a quaternion, velocity and body rates: hovering 2.7 m from the goal.
QUADROTOR_START = np.array([2.0, -1.5, 1.0, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0])
_GOAL = np.eye(13)[3]
_WEIGHTS = np.repeat([10.0, 5.0, 1.0, 0.5], [3, 4, 3, 3])
_GRAVITY, _MASS, _ARM, _DRAG, _INERTIA = 9.81, 1.0, 0.17, 0.016, (0.008, 0.008, 0.014)
_HOVER = _MASS * _GRAVITY / 4
_DT = 0.05


def quadrotor(steps: int, xp: Any = jnp) -> Problem:
    """A rigid body on a chain, by Runge-Kutta steps of fourth order. Its controls are the rotors'
    thrusts beyond hovering. `xp` is jax.numpy, or casadi for Fatrop."""
    vector = jnp.array if xp is jnp else xp.vcat

    def rate(x: Any, u: Any) -> Any:
        w, i, j, k, *velocity, p, q, r = (x[n] for n in range(3, 13))
        f, (jx, jy, jz) = [u[n] + _HOVER for n in range(4)], _INERTIA
        lift = sum(f) / _MASS
        return vector(
            [
                *velocity,
                (-i * p - j * q - k * r) / 2,
                (w * p + j * r - k * q) / 2,
                (w * q + k * p - i * r) / 2,
                (w * r + i * q - j * p) / 2,
                2 * lift * (i * k + w * j),
                2 * lift * (j * k - w * i),
                lift * (1 - 2 * (i * i + j * j)) - _GRAVITY,
                (_ARM * (f[1] - f[3]) + (jy - jz) * q * r) / jx,
                (_ARM * (f[2] - f[0]) + (jz - jx) * p * r) / jy,
                (_DRAG * (f[0] - f[1] + f[2] - f[3]) + (jx - jy) * p * q) / jz,
            ]
        )

    def dynamics(x: Any, u: Any, _: Any) -> Any:
        first = rate(x, u)
        second = rate(x + _DT / 2 * first, u)
        third = rate(x + _DT / 2 * second, u)
        return x + _DT / 6 * (first + 2 * (second + third) + rate(x + _DT * third, u))

    return Problem(
        family("chain", steps + 1),
        4,
        dynamics=dynamics,
        node_cost=lambda x, _: (x - _GOAL).T @ (_WEIGHTS * (x - _GOAL)),
        control_cost=lambda x, u, _: 0.5 * u.T @ u,
        control_bounds=(-_HOVER, _HOVER),
    )


def masses(states: int) -> Problem:
    """A row of masses on soft springs, of which every other one can be pushed."""
    count = states // 2
    pushed = np.eye(count)[:, ::2]

    def dynamics(x: Any, u: Any, _: None) -> Any:
        place, speed = x[:count], x[count:]
        pull = jnp.sin(jnp.diff(jnp.pad(place, 1)))
        return x + 0.1 * jnp.concatenate([speed, jnp.diff(pull) + pushed @ u])

    return Problem(
        family("comb", NODES),
        pushed.shape[1],
        dynamics=dynamics,
        node_cost=lambda x, _: x @ x,
        control_cost=lambda x, u, _: 0.1 * u @ u,
        control_bounds=(-1.0, 1.0),
    )


def network(states: int) -> Problem:
    """Linear dynamics and one layer of a neural network, whose derivatives have no zeros."""
    rng, controls = np.random.default_rng(0), states // 4
    A = 0.95 * np.linalg.qr(rng.normal(size=(states, states)))[0]
    B, W = (rng.normal(size=(states, k)) / states**0.5 for k in (controls, states))
    return Problem(
        family("comb", NODES),
        controls,
        dynamics=lambda x, u, _: A @ x + B @ u + 0.1 * jnp.tanh(W @ x) @ W,
        node_cost=lambda x, _: x @ x,
        control_cost=lambda x, u, _: 0.1 * u @ u,
        control_bounds=(-1.0, 1.0),
    )


def among_discs() -> Problem:
    """Four states, of which two must stay out of the discs whose centres are a node's params."""
    rng = np.random.default_rng(0)
    A, B = 0.9 * np.linalg.qr(rng.normal(size=(4, 4)))[0], rng.normal(size=(4, 2))
    return Problem(
        family("comb", NODES),
        2,
        dynamics=lambda x, u, _: A @ x + B @ u + 0.05 * jnp.sin(x),
        node_cost=lambda x, _: x @ x,
        control_cost=lambda x, u, _: u @ u,
        control_bounds=(-1.0, 1.0),
        node_constraints=[Constraint(lambda x, p: 0.25 - ((x[:2] - p) ** 2).sum(1), penalty=100.0)],
    )
