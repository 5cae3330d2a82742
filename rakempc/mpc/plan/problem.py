"""States a vehicle model and some terms as a Problem on the scenario tree."""

from collections.abc import Sequence
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rakempc.envs.scene import Array, Scene
from rakempc.mpc.parts import Part, PartError, require_shape
from rakempc.mpc.plan.interface import Control, Nodes, Step
from rakempc.solvers import Constraint, Problem, Tree
from rakempc.solvers.nonlinear.problem import PremarkedProblem

_COSTS, _CONSTRAINTS = ("cost", "control_cost"), ("constraint", "control_constraint")


class Share(NamedTuple):
    """One part's share of the params."""

    numbers: Any
    data: Any


class Params(NamedTuple):
    vehicle: Share
    terms: tuple[Share, ...]  # ours is the first
    above: tuple[Share | None, ...]  # the parent's, for terms with a control constraint
    dt_out: Any


class Statement:
    """The controls are the jerk and the steering rate. The functions use plain arithmetic, so that
    with parts for CasADi they state the same."""

    xp: Any = jnp

    def __init__(self, tree: Tree, substeps: int, vehicle: Part, terms: Sequence[Part]) -> None:
        self.tree, self.substeps, self.vehicle, self.terms = tree, substeps, vehicle, terms
        vehicle.require("step")
        for term in terms:
            term.require(*_COSTS, *_CONSTRAINTS)
        names = getattr(vehicle.instance, "own_states", ())
        if not isinstance(names, tuple | list):
            raise PartError(f"{vehicle}.own_states: expected a tuple of names, got {names!r}")
        self.own = 4 + len(names)
        self.states = self.own + 2

    def start(self, scene: Scene, expected: Array, actuators: Array, numbers: Any) -> Array:
        """The root's state."""
        own = expected[4 : self.own]
        if self.vehicle.has("observe"):
            with self.vehicle.blamed("observe"):
                own = jnp.asarray(self.vehicle.with_numbers(numbers).observe(scene, own), float)
                require_shape("its result", own, "(own_states,)", (self.own - 4,))
        return jnp.concatenate([scene.ego, own, actuators])

    def params(
        self, scene: Scene, nodes: Nodes, step: Step, of_vehicle: Any, of_terms: Sequence[Any]
    ) -> Params:
        """`of_vehicle` and `of_terms` are their numbers."""
        size, shares = self.tree.size, []

        def rows(numbers: Any) -> list[Array]:
            return [jnp.full(size, number) for number in numbers]

        for term, numbers in zip(self.terms, of_terms, strict=True):
            with term.blamed("prepare"):
                data = term.has("prepare") and term.with_numbers(numbers).prepare(scene, nodes)
                data = None if data is False else jax.tree.map(jnp.asarray, data)
                for leaf in jax.tree.leaves(data):
                    require_shape("an array", leaf, "(nodes, ...)", (size, *leaf.shape[1:]))
            shares.append(Share(rows(numbers), data))
        above = tuple(
            self.at_parent(share) if term.has("control_constraint") else None
            for term, share in zip(self.terms, shares, strict=True)
        )
        return Params(Share(rows(of_vehicle), step), tuple(shares), above, nodes.dt_out)

    def at_parent(self, rows: Any) -> Any:
        return jax.tree.map(lambda field: field[self.tree.parent_or_self], rows)

    def problem(self) -> Problem:
        return PremarkedProblem(
            self.tree,
            2,
            dynamics=self.dynamics,
            node_cost=partial(self._cost, "cost"),
            control_cost=partial(self._cost, "control_cost"),
            state_bounds=(np.where(np.arange(self.states) == 3, 0, -np.inf), np.inf),
            node_constraints=self._constraints("constraint"),
            edge_constraints=self._constraints("control_constraint"),
            rescale=False,
        )

    def dynamics(self, x: Array, u: Array, p: Params) -> list[Array]:
        step = p.vehicle.data._replace(substeps=self.substeps)
        control = self._control(x, u, step.dt)
        with self.vehicle.blamed("step"):
            new = self.vehicle.with_numbers(p.vehicle.numbers).step(x[: self.own], control, step)
            if (found := _shape(new)) != (self.own,):
                raise PartError(
                    f"its result has shape {found}, expected x, y, heading, speed and "
                    f"its own_states: ({self.own},)"
                )
        return [*new, control.acceleration, control.steering]

    def _control(self, x: Array, u: Array, dt: Array) -> Control:
        return Control.of(x[-2] + dt * u[0], x[-1] + dt * u[1], u[0], u[1], xp=self.xp)

    def _cost(self, method: str, *arguments: Any) -> Array:
        x, *u, params = arguments
        vectors = x, *(self._control(x, rates, params.dt_out) for rates in u)
        pairs = zip(self.terms, params.terms, strict=True)
        return reduce(add, [_called(t, method, s, *vectors) for t, s in pairs if t.has(method)])

    def _constraints(self, method: str) -> list[Constraint]:
        def constraint(k: int, term: Part) -> Constraint:
            def share(params: Params) -> Any:
                return (params.terms if method == "constraint" else params.above)[k]

            def function(x: Array, *rest: Any) -> Any:
                *u, params = rest
                controls = (self._control(x, rates, params.vehicle.data.dt) for rates in u)
                return _called(term, method, share(params), x, *controls)

            is_soft = getattr(term.instance, "penalty", None) is not None
            return Constraint(
                function,
                bool(getattr(term.instance, "equality", False)),
                (lambda params: _penalty(term, share(params))) if is_soft else None,
            )

        return [constraint(k, term) for k, term in enumerate(self.terms) if term.has(method)]


def _called(term: Part, method: str, share: Share, x: Array, *u: Control) -> Any:
    with term.blamed(method):
        function = getattr(term.with_numbers(share.numbers), method)
        result = function(x, *u, share.data)
        if result is None:
            raise PartError("it returns None")
        if method in _COSTS and isinstance(x, jax.Array) and _shape(result) != ():
            raise PartError(f"its result has shape {_shape(result)}, expected a single number")
        return result


def _penalty(term: Part, share: Share) -> Any:
    with term.blamed("penalty"):
        penalty = term.with_numbers(share.numbers).penalty
        return penalty(share.data) if callable(penalty) else penalty


def _shape(result: Any) -> tuple[int, ...]:
    return (len(result),) if isinstance(result, list | tuple) else np.shape(result)
