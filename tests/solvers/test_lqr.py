import jax
import jax.numpy as jnp
import numpy as np
import pytest
from native import also_on_xla, assert_same_bits, in_eight_lanes, natively, on_both
from problems import assert_parallel, random_tree

from rakempc.solvers import Tree, family, lift_node_controls, lqr
from rakempc.solvers.backends.passes import sparse
from rakempc.solvers.backends.xla.portable import as_for_gpu
from rakempc.solvers.backends.xla.runtime import with_cpu_options
from rakempc.solvers.lqr import blocks

METHODS = ["sequential", "rake_compress"]
CONTROLS = ["edge", "node"]
TREES = {
    "single": Tree([-1]),
    **{name: family(name, 21) for name in ("chain", "star", "comb", "balanced")},
    "random": random_tree(40, np.random.default_rng(0), reach=4),
}


def instance(tree, controls, delta="singular", n=3, m=2, seed=0):
    """Convex data, with NaN in every row that the convention leaves unused."""
    rng, size = np.random.default_rng(seed), tree.size

    def gram(rows, rank):
        root = rng.normal(size=(size, rows, rank))
        return root @ root.swapaxes(1, 2)

    matrices = {
        "Q": gram(n, n) + np.eye(n),
        "M": 0.05 * rng.normal(size=(size, n, m)),
        "R": gram(m, m) + np.eye(m),
        "A": 0.6 * rng.normal(size=(size, n, n)),
        "B": rng.normal(size=(size, n, m)),
        "delta": {"singular": 0.3 * gram(n, 1), "zero": np.zeros((size, n, n)), None: None}[delta],
    }
    vectors = {k: rng.normal(size=(size, d)) for k, d in (("q", n), ("r", m), ("c", n))}
    matrices["A"][tree.root] = matrices["B"][tree.root] = np.nan
    unused = ~tree.has_control(controls)
    matrices["M"][unused] = matrices["R"][unused] = vectors["r"][unused] = np.nan
    return matrices, vectors


def dense_solution(tree, controls, matrices, vectors):
    Q, M, R, A, B, delta = matrices.values()
    size, n, m = B.shape
    index = np.arange(size * (2 * n + m)).reshape(size, -1)
    x, u, y = index[:, :n], index[:, n : n + m], index[:, n + m :]
    kkt, rhs = np.zeros((index.size, index.size)), np.zeros(index.size)

    def couple(rows, columns, block):
        kkt[np.ix_(rows, columns)] += block
        kkt[np.ix_(columns, rows)] += block.T

    for j, i in enumerate(tree.parents):
        couple(x[j], x[j], Q[j] / 2)
        couple(y[j], x[j], -np.eye(n))
        if delta is not None:
            couple(y[j], y[j], -delta[j] / 2)
        rhs[x[j]], rhs[y[j]] = vectors["q"][j], vectors["c"][j]
        if i >= 0:
            couple(y[j], x[i], A[j])
            couple(y[j], u[j if controls == "edge" else i], B[j])
        if tree.has_control(controls)[j]:
            couple(u[j], u[j], R[j] / 2)
            couple(x[i if controls == "edge" else j], u[j], M[j])
            rhs[u[j]] = vectors["r"][j]
        else:
            couple(u[j], u[j], np.eye(m))
    solution = np.linalg.solve(kkt, -rhs)
    return solution[x], solution[u], solution[y]


def assert_same(found, expected, tolerance=1e-10):
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, atol=tolerance, rtol=0, equal_nan=False)


@pytest.mark.parametrize("controls", CONTROLS)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("name", "backend"),
    [
        *((name, "native") for name in TREES),
        *(pytest.param(name, "xla", marks=pytest.mark.slow) for name in TREES),
    ],
)
def test_agrees_with_dense_kkt(name, backend, method, controls):
    tree = TREES[name]
    for delta in ("singular", "zero", None) if name == "random" else ("singular", "zero"):
        matrices, _ = instance(tree, controls, delta)
        factors = lqr.factor(tree, **matrices, controls=controls, method=method, backend=backend)
        assert factors.convex
        for seed in (1, 2):
            vectors = instance(tree, controls, seed=seed)[1]
            expected = dense_solution(tree, controls, matrices, vectors)
            assert_same(lqr.solve(factors, **vectors), expected)


@pytest.mark.parametrize(
    ("name", "n", "m", "method", "controls", "delta"),
    [
        ("chain", 13, 4, "sequential", "node", None),
        ("balanced", 22, 2, "sequential", "edge", None),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("comb", 36, 12, "sequential", "node", None),
                ("star", 17, 14, "sequential", "edge", "singular"),
                ("random", 14, 3, "rake_compress", "node", "singular"),
            ]
        ),
    ],
)
def test_blocks_that_are_made_in_tiles(name, n, m, method, controls, delta, both_targets):
    tree = TREES[name]
    matrices, vectors = instance(tree, controls, delta, n, m)
    matrices["A"] /= n**0.5
    expected = dense_solution(tree, controls, matrices, vectors)
    skew = np.triu(np.ones((n, n)), 1)
    matrices["Q"] += skew - skew.T

    def solved(matrices, vectors):
        factors = lqr.factor(tree, **matrices, controls=controls, method=method, backend="native")
        return lqr.solve(factors, **vectors)

    found = on_both(solved, *jax.tree.map(lambda a: a[None], (matrices, vectors)))
    assert_same([part[0] for part in found], expected, 1e-8)
    assert_same_bits(in_eight_lanes(solved, matrices, vectors), [part[0] for part in found])


@pytest.mark.slow
@pytest.mark.parametrize("controls", CONTROLS)
def test_methods_agree_on_a_tree_with_several_stages(controls, backend):
    tree = random_tree(3000, np.random.default_rng(1), reach=30)
    matrices, vectors = instance(tree, controls, n=2, m=3)
    solutions = [
        lqr.solve(
            lqr.factor(tree, **matrices, controls=controls, method=m, backend=backend),
            **vectors,
            refine=1,
        )
        for m in METHODS
    ]
    assert_same(*solutions)


def test_lifting_agrees_with_native_node_controls():
    tree = TREES["random"]
    matrices, vectors = instance(tree, "node")
    lifted = lift_node_controls(tree, **matrices)
    assert lifted.tree.size == tree.size + (~tree.is_leaf).sum()
    solution = lqr.solve(lqr.factor(lifted.tree, **lifted.matrices), **lifted.vectors(**vectors))
    assert_same(lifted.project(*solution), dense_solution(tree, "node", matrices, vectors))


@pytest.mark.parametrize(
    ("method", "controls"), [("sequential", "edge"), ("rake_compress", "node")]
)
@also_on_xla
def test_gradients_match_finite_differences_of_the_dense_solve(method, controls, backend):
    tree = family("comb", 7)
    data = instance(tree, controls)

    def loss(data):
        factors = lqr.factor(tree, **data[0], controls=controls, method=method, backend=backend)
        return sum(jnp.sin(part).sum() for part in lqr.solve(factors, **data[1])[:2])

    gradient, rng = jax.jit(jax.grad(loss))(data), np.random.default_rng(0)
    for group, arrays in enumerate(data):
        for name, array in arrays.items():
            direction, losses = rng.normal(size=array.shape), []
            for step in (1e-6, -1e-6):
                moved = [dict(part) for part in data]
                moved[group][name] = array + step * direction
                losses.append(
                    sum(np.sin(v).sum() for v in dense_solution(tree, controls, *moved)[:2])
                )
            slope = (losses[0] - losses[1]) / 2e-6
            assert np.vdot(gradient[group][name], direction) == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
@also_on_xla
def test_batches_in_float32(method, backend):
    tree = family("balanced", 9)
    members = [instance(tree, "edge", seed=seed) for seed in range(3)]
    batch = jax.tree.map(lambda *arrays: np.stack(arrays).astype(np.float32), *members)
    found = jax.vmap(
        lambda m, v: lqr.solve(lqr.factor(tree, **m, method=method, backend=backend), **v)
    )(*batch)
    assert found[0].dtype == np.float32
    for k, member in enumerate(members):
        assert_same([part[k] for part in found], dense_solution(tree, "edge", *member), 1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("n", "m"), [(8, 2), (14, 5), pytest.param(40, 9, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_large_blocks_become_loops(n, m, method):
    tree = family("comb", 11)
    matrices, vectors = instance(tree, "node", n=n, m=m)
    matrices["A"] /= np.sqrt(n)
    factors = lqr.factor(tree, **matrices, controls="node", method=method, backend="native")
    assert_same(lqr.solve(factors, **vectors), dense_solution(tree, "node", matrices, vectors))


@pytest.mark.parametrize("method", METHODS)
@also_on_xla
def test_a_zero_pivot_at_some_nodes(method, backend):
    tree = family("chain", 12)
    matrices, vectors = instance(tree, "edge", n=2)
    matrices["Q"][-1], matrices["delta"][-1] = np.ones((2, 2)), [[1, -2], [-2, 4]]
    factors = lqr.factor(tree, **matrices, method=method, backend=backend)
    assert_same(lqr.solve(factors, **vectors), dense_solution(tree, "edge", matrices, vectors))


def test_a_tree_too_large_for_the_cache():
    tree = family("balanced", 3000)
    matrices, vectors = instance(tree, "edge", None, n=5)
    factors = lqr.factor(tree, **matrices, backend="native")
    found = lqr.kkt_product(tree, "edge", factors.matrices, lqr.solve(factors, **vectors))
    assert_same(found, [-np.nan_to_num(vectors[name]) for name in "qrc"], 1e-8)


def test_solve_survives_a_zero_leading_pivot():
    C, P = np.array([[1.0, -2], [-2, 4]]), np.ones((2, 2))
    matrix = np.eye(2) + C @ P
    assert matrix[0, 0] == 0
    np.testing.assert_allclose(blocks.solve(jnp.array(matrix), jnp.eye(2)), np.linalg.inv(matrix))


@pytest.mark.parametrize("size", [1, 3, 9, 17])
def test_inverses_with_and_without_a_search_for_pivots(size):
    matrices = np.random.default_rng(size).normal(size=(6, size, size))
    matrices[:3] += 2 * size * np.eye(size)
    matrices[-1, 0, 0] *= size == 1
    for function in (sparse(blocks.inverse), lambda a: blocks.solve(a, jnp.eye(size))):
        assert_same(jax.vmap(natively(function))(matrices) @ matrices, [np.eye(size)] * 6)


def test_wrong_arguments_are_named():
    tree = TREES["chain"]
    matrices, vectors = instance(tree, "edge")
    for name in matrices:
        with pytest.raises(ValueError, match=rf"^{name} has shape"):
            lqr.factor(tree, **{**matrices, name: matrices[name][1:]})
    with pytest.raises(ValueError, match=r"^r has shape \(21, 3\), expected \(21, 2\)"):
        lqr.solve(lqr.factor(tree, **matrices), **{**vectors, "r": vectors["q"]})
    with pytest.raises(ValueError, match="method must be"):
        lqr.factor(tree, **matrices, method="fast")
    with pytest.raises(ValueError, match="controls must be"):
        lqr.factor(tree, **matrices, controls="both")
    with pytest.raises(ValueError, match="backend must be"):
        lqr.factor(tree, **matrices, backend="c")


@pytest.mark.parametrize("controls", CONTROLS)
@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("random", "rake_compress"),
        ("comb", "sequential"),
        *(pytest.param(name, "rake_compress", marks=pytest.mark.slow) for name in list(TREES)[:-1]),
    ],
)
def test_the_gpus_program_agrees_with_dense_kkt(name, method, controls):
    """A batch with singular delta, with none, and with a zero pivot at every leaf."""
    tree = TREES[name]
    batch = [instance(tree, controls, delta, n=2) for delta in ("singular", "zero", "singular")]
    leaves = batch[-1][0]
    leaves["Q"][tree.is_leaf], leaves["delta"][tree.is_leaf] = np.ones((2, 2)), [[1, -2], [-2, 4]]

    def run(matrices, vectors):
        return lqr.solve(lqr.factor(tree, **matrices, controls=controls, method=method), **vectors)

    found = as_for_gpu(jax.vmap(run))(*jax.tree.map(lambda *a: np.stack(a), *batch))
    for k, member in enumerate(batch):
        assert_same([part[k] for part in found], dense_solution(tree, controls, *member))


def test_rake_compress_lowers_for_cuda_with_short_loops():
    tree = family("comb", 4096)

    def run(matrices, vectors):
        return tuple(lqr.solve(lqr.factor(tree, **matrices, method="rake_compress"), **vectors))

    module = jax.export.export(jax.jit(run), platforms=["cuda"])(*instance(tree, "edge"))
    assert_parallel(module.mlir_module(), tree)


def test_configure_keeps_the_users_flags():
    flags = with_cpu_options("--a=1 --xla_backend_extra_options=mine=2")
    assert flags.startswith("--a=1 ")
    assert flags.endswith(",mine=2")
    assert flags.count("--xla_backend_extra_options") == 1
    assert with_cpu_options(flags) == flags
