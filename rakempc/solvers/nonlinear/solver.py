"""The entry point for nonlinear problems: checks the arguments and compiles the method once."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rakempc.solvers import lqr
from rakempc.solvers.backends.choice import Choice
from rakempc.solvers.backends.passes import sparse
from rakempc.solvers.backends.xla.runtime import configure
from rakempc.solvers.lqr.methods import resolve_method
from rakempc.solvers.nonlinear.epigraph import Epigraph
from rakempc.solvers.nonlinear.implicit import Optimum, differentiable
from rakempc.solvers.nonlinear.instance import Box, Instance, Sides
from rakempc.solvers.nonlinear.minimize import minimize
from rakempc.solvers.nonlinear.problem import Bounds, Problem
from rakempc.solvers.nonlinear.settings import PRESETS, Settings
from rakempc.solvers.nonlinear.solution import Multipliers, Solution

_FINEST_IN_FLOAT32 = 1e-6
_UNBOUNDED = (-np.inf, np.inf)


class Solver:
    """A primal-dual interior point solver for one problem. `solve` works under jit, vmap and
    grad."""

    def __init__(
        self,
        problem: Problem,
        method: str = "auto",
        settings: Settings | str = "accurate",
        backend: str = "auto",
    ) -> None:
        if isinstance(settings, str):
            if settings not in PRESETS:
                raise ValueError(f"unknown preset {settings!r}: choose from {', '.join(PRESETS)}")
            settings = PRESETS[settings]
        self.problem, self.settings = problem, settings
        self.method = resolve_method(method, problem.tree, backend)
        self._choice = Choice(backend)
        self._compiled = jax.jit(self._solve)

    def __reduce__(self) -> tuple[Any, ...]:
        state = {name: value for name, value in vars(self).items() if name != "_compiled"}
        return _blank, (type(self), _in_float64()), state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _compiled=jax.jit(self._solve))

    @property
    def backend(self) -> str:
        """What was asked for, until the first solve turns `auto` into the one that runs."""
        return self._choice.used

    def solve(
        self,
        x0: ArrayLike,
        params: Any = None,
        probability: ArrayLike | None = None,
        guess: Solution | None = None,
        *,
        state_bounds: Bounds | None = None,
        control_bounds: Bounds | None = None,
        max_iterations: ArrayLike | None = None,
    ) -> Solution:
        """Solve from `x0`. `params` is a pytree of arrays with one row per node.

        `probability` of reaching each node weights the costs, and defaults to one. Bounds given
        here replace the problem's, may have one row per node, and change without a recompile.
        So does `max_iterations`, which can only lower that of the settings.
        """
        bounds = [_pair(bounds) for bounds in (state_bounds, control_bounds)]
        probability = None if probability is None else _floats(probability)
        limit = None if max_iterations is None else _floats(max_iterations)
        return self._compiled(_floats(x0), params, probability, guess, *bounds, limit)

    def check(
        self, x0: ArrayLike, params: Any = None, probability: ArrayLike | None = None
    ) -> None:
        """Raises what `solve` would for arguments or functions of the wrong shape, and compiles
        nothing."""
        x0, size = _floats(x0), self.problem.tree.size
        if np.ndim(x0) != 1 or np.size(x0) == 0:
            raise ValueError(
                f"x0 has shape {np.shape(x0)}, expected a vector; use jax.vmap for a batch"
            )
        for path, leaf in jax.tree.leaves_with_path(params):
            if jnp.shape(leaf)[:1] != (size,):
                raise ValueError(
                    f"params{jax.tree_util.keystr(path)} has shape {jnp.shape(leaf)}, "
                    f"expected {size} rows: one per node"
                )
        if probability is not None:
            _require_shape("probability", _floats(probability), (size,))
        self._check_functions(x0, jax.tree.map(lambda leaf: leaf[0], params))

    def guess(self, x: ArrayLike, u: ArrayLike, params: Any = None) -> Solution:
        """Wrap states and controls of your own as a guess with zero multipliers."""
        x, u = jnp.asarray(x, float), jnp.asarray(u, float)
        row = jax.tree.map(lambda leaf: leaf[0], params)
        groups = (
            (self.problem.node_constraints, (x[0], row)),
            (self.problem.edge_constraints, (x[0], u[0], row)),
        )
        rows = [
            jnp.zeros((len(x), sum(_output_size(c.function, *arguments) for c in constraints)))
            for constraints, arguments in groups
        ]
        multipliers = Multipliers(jnp.zeros_like(x), jnp.zeros_like(x), jnp.zeros_like(u), *rows)
        return Solution.starting_at(x, u, multipliers)

    def _solve(
        self,
        x0: Array,
        params: Any,
        probability: Array | None,
        guess: Solution | None,
        state_bounds: Bounds | None,
        control_bounds: Bounds | None,
        limit: Array | None = None,
    ) -> Solution:
        problem, size = self.problem, self.problem.tree.size
        self.check(x0, params, probability)
        if limit is not None:
            _require_shape("max_iterations", limit, ())
        if x0.dtype != np.float64 and self.settings.tolerance < _FINEST_IN_FLOAT32:
            warnings.warn(
                f"{x0.dtype} cannot reach a tolerance of {self.settings.tolerance:g}: "
                "call rakempc.solvers.configure() first, which turns on float64",
                stacklevel=1,
            )
        n, m, dtype = len(x0), problem.control_size, x0.dtype
        probability = jnp.ones(size, x0.dtype) if probability is None else probability
        if guess is not None:
            _require_shape("guess.x", guess.x, (size, n))
            _require_shape("guess.u", guess.u, (size, m))
        fixed = _fixed(problem.state_bounds), _fixed(problem.control_bounds)
        given = state_bounds, control_bounds
        names, shapes = ("state_bounds", "control_bounds"), ((size, n), (size, m))
        sides = tuple(map(_sides, names, fixed, given, shapes))
        if not problem.risk.is_neutral and problem.tree.size > 1:
            return self._solve_epigraph(x0, params, probability, guess, *given, limit)

        def instance_of(data: Any) -> Instance:
            *numbers, given, _ = data
            bounds = (
                own or default or _UNBOUNDED for own, default in zip(given, fixed, strict=True)
            )
            boxes = tuple(
                Box(*(jnp.broadcast_to(jnp.asarray(side, dtype), shape) for side in pair))
                for pair, shape in zip(bounds, shapes, strict=True)
            )
            return Instance(problem, numbers[0], numbers[1], numbers[2], boxes, sides)

        def run(data: Any, guess: Solution | None, factored: bool) -> Any:
            def solve(data: Any, guess: Solution | None) -> Any:
                method = self.settings, self.method
                return minimize(instance_of(data), *method, guess, factored, limit=data[-1])

            return self._choice.run(sparse(solve), data, guess)

        def factors_of(optimum: Optimum) -> lqr.Factors:
            layout = problem.tree, problem.controls
            return lqr.Factors(
                optimum.matrices, optimum.gains, *layout, self.method, self._choice.asked
            )

        solve = differentiable(
            lambda data, guess: run(data, guess, False)[0],
            lambda data, guess: run(data, guess, True),
            instance_of,
            factors_of,
        )
        return solve((x0, params, probability.astype(dtype), given, limit), guess)

    def _solve_epigraph(
        self,
        x0: Array,
        params: Any,
        probability: Array,
        guess: Solution | None,
        state_bounds: Bounds | None,
        control_bounds: Bounds | None,
        limit: Array | None = None,
    ) -> Solution:
        epigraph = Epigraph(self.problem, len(x0))
        larger = Solver(epigraph.problem(), self.method, self.settings)
        larger._choice, data = self._choice, epigraph.data(x0, params, probability)
        found = larger._solve(
            *data,
            guess and epigraph.lifted(guess, larger.problem, *data[:2]),
            state_bounds and epigraph.state_bounds(state_bounds),
            control_bounds and epigraph.control_bounds(control_bounds),
            limit,
        )
        return epigraph.projected(found)

    def _check_functions(self, x: Any, row: Any) -> None:
        problem = self.problem
        u = jnp.zeros(self.problem.control_size, x.dtype)
        for name, arguments, expected in (
            ("dynamics", (x, u, row), len(x)),
            ("node_cost", (x, row), 1),
            ("control_cost", (x, u, row), 1),
        ):
            function = getattr(problem, name)
            if function and (found := _output_size(function, *arguments)) != expected:
                wanted = f"shape ({expected},) like x0" if name == "dynamics" else "a scalar"
                raise ValueError(f"{name} must return {wanted}, but returns {found} values")


def _in_float64() -> bool:
    return jnp.result_type(float) == np.float64


def _blank(kind: type[Solver], in_float64: bool) -> Solver:
    """A worker must compute as its sender does, and from before any array is unpickled."""
    if in_float64 and not _in_float64():
        configure()
    return kind.__new__(kind)


def _floats(value: Any) -> Any:
    """One dtype for lists, integers and arrays alike, so that they share a compiled program."""
    traced = any(isinstance(leaf, Array) for leaf in jax.tree.leaves(value))
    return jnp.asarray(value, float) if traced else np.asarray(value, float)


def _pair(bounds: Bounds | None) -> tuple[Any, ...] | None:
    return None if bounds is None else tuple(map(_floats, bounds))


def _fixed(bounds: Bounds | None) -> tuple[Any, ...] | None:
    return None if bounds is None else tuple(np.asarray(side, float) for side in bounds)


def _output_size(function: Any, *arguments: Any) -> int:
    return jax.eval_shape(lambda *values: jnp.asarray(function(*values)), *arguments).size


def _require_shape(name: str, array: Array, shape: tuple[int, ...]) -> None:
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, expected {shape}")


def _sides(name: str, fixed: Bounds | None, given: Bounds | None, shape: tuple[int, int]) -> Sides:
    """Sides that the problem leaves infinite everywhere cost nothing."""
    bounds = given or fixed or _UNBOUNDED
    if len(bounds) != 2:
        raise ValueError(f"{name} must be a pair (lower, upper)")
    for side in bounds:
        if np.shape(side) not in ((), shape[1:], shape):
            raise ValueError(f"{name} has shape {np.shape(side)}, expected {shape[1:]} or {shape}")
    finite = [
        np.ones(shape[1], bool) if given else np.isfinite(np.broadcast_to(side, shape)).any(0)
        for side in bounds
    ]
    is_upper, entry = np.nonzero(finite)
    return Sides(entry, 2 * is_upper - 1)
