"""Blocks too large to unroll whole: those that are mostly constant, and solves that have them."""

import casadi
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from native import assert_close, assert_same_bits, in_eight_lanes, on_both
from problems import kkt_checker

from rakempc.bench import fatrop, models
from rakempc.solvers import Solver, Tree
from rakempc.solvers.backends.compiler import ir
from rakempc.solvers.backends.compiler.optimize import optimize
from rakempc.solvers.backends.compiler.translate import translate
from rakempc.solvers.backends.passes import each, sparse, sum_children, sweep_up, upper_product
from rakempc.solvers.backends.tracing import trace
from rakempc.solvers.lqr.blocks import symmetric

TREE = Tree([-1, 0, 0, 1, 2, 2, 5])


def banded(x):
    """With unknowns, a twin of each, and constants."""
    return jnp.diag(x) + jnp.diag(jnp.sin(x[1:]), 1) + jnp.diag(x[2:], -2) + 2 * np.eye(len(x), k=5)


def with_a_band(band, dense, x):
    """Each way in which a sparse block meets a sparse, a dense or a small one."""
    half, k = len(x) // 2, jnp.argmax(x)
    return {
        "products": (band @ dense, dense @ band, band.T @ band, band @ x, x @ band),
        "thin": (dense[:3] @ band, band @ dense[:, :2], band[:, :0] @ dense[:0]),
        "symmetric": symmetric(dense + upper_product(band.T @ (dense + dense.T), band)),
        "sums": (band + dense, band * x[:, None] - band.T, band + x[None], band.sum(0), band.max()),
        "views": (band[::-1, 1:], band[half:, :half], band.ravel(), band.reshape(-1, 1, len(x))),
        "joined": (jnp.hstack([band, band.T]), jnp.vstack([band, x]), jnp.pad(band, (1, 2))),
        "by data": (band[k], band[:, k], band.at[k].set(x), band[np.array([3, 3, 0])]),
        "updated": (band.at[2].add(x), band.at[1, 4].set(x[0]), jnp.where(x[0] > 0, band, 0)),
        "batched": jnp.einsum("bij,bjk->bik", *[jnp.stack([band, band.T])] * 2),
        "all batched": jax.lax.dot_general(band, dense[::-1], (((), ()), ((0, 1), (1, 0)))),
        "in a loop": jax.lax.fori_loop(0, 3, lambda _, a: a @ band / 4, band),
        "in a branch": jax.lax.cond(x[1] > 0, lambda: band * x[2], lambda: dense @ band),
    }


@pytest.mark.parametrize(
    ("size", "within"),
    [
        (14, "sweep"),
        pytest.param(23, "each", marks=pytest.mark.slow),
        pytest.param(23, "sweep", marks=pytest.mark.slow),
        pytest.param(14, "each", marks=pytest.mark.exhaustive),
    ],
)
def test_sparse_blocks_give_numpys_numbers(size, within, both_targets):
    def function(dense, x):
        bands = each(banded, x)
        rows = bands + sum_children(TREE, bands), dense, x
        if within == "each":
            return each(with_a_band, *rows)
        return sweep_up(TREE, lambda below, *row: (below, with_a_band(*row)), 0.0, *rows)

    def plainly(dense, x):
        bands = jax.vmap(banded)(x)
        family = np.eye(TREE.size) + (np.arange(TREE.size)[:, None] == TREE.parents)
        return jax.vmap(with_a_band)(jnp.tensordot(family, bands, 1), dense, x)

    rng = np.random.default_rng(size)
    dense, x = rng.normal(size=(2, TREE.size, size, size)), rng.normal(size=(2, TREE.size, size))
    found = on_both(sparse(function), dense, x)
    expected = jax.jit(jax.vmap(plainly))(dense, x)
    assert_close(found, expected, tolerance=1e-11, floor=1e-11, signed_zeros=False)
    if size == 14:
        first = jax.tree.map(lambda a: a[0], found)
        assert_same_bits(in_eight_lanes(sparse(function), dense[0], x[0]), first)


def test_a_banded_jacobian_takes_room_for_its_band_alone():
    def cells_of_a_node(states):
        dynamics = models.masses(states).dynamics

        def function(x):
            slopes = each(lambda x: jax.jacfwd(dynamics)(x, x[: states // 4], None), x)
            return sweep_up(TREE, lambda below, A, x: ((below + x) @ A,) * 2, x[0], slopes, x)

        body, constants, _ = trace(sparse(function), np.ones((TREE.size, states)))
        program = optimize(translate(body, dict(enumerate(constants))))
        accesses = filter(None, map(ir.access_of, ir.walk(program.body.statements)))
        return max(buffer.fields for buffer, *_ in accesses if buffer.storage == "scratch")

    assert cells_of_a_node(48) <= 2.2 * cells_of_a_node(24) <= 2.2 * 2 * 24


@pytest.mark.slow
def test_a_quadrotor_reaches_fatrops_optimum():
    hovering = np.tile(models.QUADROTOR_START, (13, 1))
    ours = Solver(models.quadrotor(12)).solve(hovering[0])
    _, theirs = fatrop.fatrop_solver(models.quadrotor(12, casadi), hovering, hovering[:, :0], False)
    assert ours.converged
    assert theirs["converged"]
    assert ours.objective == pytest.approx(theirs["objective"], rel=1e-8)
    assert np.abs(ours.u).max() == pytest.approx(9.81 / 4)


@pytest.mark.slow
def test_masses_on_springs_meet_the_kkt_conditions():
    problem, start = models.masses(24), np.random.default_rng(0).normal(size=24)
    data = start, np.zeros((100, 0)), np.ones(100)
    solution = Solver(problem).solve(*data)
    assert solution.converged
    assert kkt_checker(problem)(solution, *data) <= 1e-7
