"""One replan of one episode as a pure function: observe, predict, branch, solve, fall back."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rakempc.envs import bicycle
from rakempc.envs.scene import Scene
from rakempc.mpc import belief, ocp, risk, warm_start
from rakempc.mpc.clearance import Context
from rakempc.mpc.frames import RoadTable
from rakempc.mpc.policy import BRAKE, LAST_PLAN, NO_FALLBACK
from rakempc.mpc.prediction import predict
from rakempc.mpc.scenarios import Scenarios, build_scenarios
from rakempc.mpc.settings import INTENTS, Model, Weights
from rakempc.mpc.topology import Layout, build_topology
from rakempc.solvers import Multipliers, Settings, Solution, Solver

_PLAN_LIFETIME = 1.0  # seconds for which the last good plan may stand in for failed solves
_FALLBACK_BRAKING = 0.7  # of the limit


class Structure(NamedTuple):
    """Everything that needs a compile of its own."""

    layout: Layout
    cvar: bool
    substeps: int
    method: str
    settings: Settings
    backend: str = "auto"


class Numbers(NamedTuple):
    """Everything else, as arguments of the compiled program."""

    weights: dict[str, Any]
    model: dict[str, Any]
    horizon: Any
    alpha: Any
    likeliest_only: Any


class Memory(NamedTuple):
    started: Array
    belief: belief.Belief
    grip: belief.Grip
    speed: Array
    control: Array  # acceleration and slip angle, as last applied
    solution: Solution
    probability: Array  # of the solution's nodes
    good_controls: Array  # along the likeliest scenario of the last converged plan
    good_age: Array


class Output(NamedTuple):
    acceleration: Array
    steering: Array
    iterations: Array
    status: Array
    fallback: Array


class Controller:
    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.topology = build_topology(structure.layout)
        build = ocp.cvar_problem if structure.cvar else ocp.expected_cost_problem
        problem = build(self.topology.tree, structure.substeps, jnp)
        self.solver = Solver(problem, structure.method, structure.settings, structure.backend)

    def blank_memory(self) -> Memory:
        layout, cvar = self.structure.layout, self.structure.cvar
        x, u, rows, none = (
            np.zeros((self.topology.tree.size, k))
            for k in (4 + cvar, 2 + cvar, 3 + layout.slots + cvar, 0)
        )
        zero: Any = np.float64(0)
        zeros: Any = np.zeros
        multipliers: Any = (x, x, u, rows, none)
        return Memory(
            started=zero,
            belief=belief.Belief.blank(),
            grip=belief.Grip(zero, zero),
            speed=zero,
            control=zeros(2),
            solution=Solution.starting_at(x, u, Multipliers(*multipliers)),
            probability=zeros(len(x)),
            good_controls=zeros((layout.steps, 2)),
            good_age=zero + np.inf,
        )

    def observe(self, memory: Memory, scene: Scene, numbers: Numbers) -> tuple[Memory, Scenarios]:
        """Update the beliefs, shift the last solution by one step and build the new tree."""
        weights = Weights(**numbers.weights)
        model = Model(**numbers.model)
        scene = _within_bounds(scene, model)
        layout, started = self.structure.layout, memory.started > 0
        dt = self._time_steps(scene, numbers)
        road = RoadTable(scene.road, scene.ego[2])
        shifted = warm_start.shifted(self.topology, memory.solution, dt)
        cruising = road.at(scene.ego[3] * jnp.append(0, jnp.cumsum(dt)))
        offset = road.beside_ego.local(scene.ego[0], scene.ego[1])[1]
        cruise = jnp.stack(
            [*cruising.world(offset), cruising.heading, scene.ego[3] + 0 * cruising.x], 1
        )
        plan = jnp.where(started, shifted.x[: layout.steps + 1, :4], cruise)

        tracks, prior = predict(scene, road, plan, dt, model)
        believed = belief.update(memory.belief, scene.users, tracks, prior, dt[0], model)
        odds = belief.forecast(believed, prior, model)
        likeliest = np.arange(INTENTS)[:, None] == odds.argmax(0)[None]
        rolling = scene.ego[3] > 0.1  # a car that has stopped says nothing about its brakes
        grip = memory.grip.plus(rolling * memory.control[0], (scene.ego[3] - memory.speed) / dt[0])
        end = plan[-1:].T
        last_lane = road.nearest(end[0], end[1]).local(end[0], end[1])[1][0]
        odds = jnp.where(numbers.likeliest_only > 0, likeliest, odds)
        context = Context(dt, grip.value, memory.control, last_lane, tracks, odds)
        scenarios = build_scenarios(layout, scene, road, context, weights, model)
        guess = warm_start.repaired(self.topology, shifted, scenarios, started)
        return memory._replace(belief=believed, grip=grip, solution=guess), scenarios

    def solve(self, scenarios: Scenarios, ego: Array, guess: Solution, alpha: Array) -> Solution:
        if self.structure.cvar:
            return risk.solve_cvar(self.solver, scenarios, ego, guess, alpha)
        params, probability, bounds, _ = scenarios
        return self.solver.solve(ego, params, probability, guess, control_bounds=bounds)

    def replan(self, memory: Memory, scene: Scene, numbers: Numbers) -> tuple[Memory, Output]:
        memory, scenarios = self.observe(memory, scene, numbers)
        solution = self.solve(scenarios, scene.ego, memory.solution, numbers.alpha)
        dt, vehicle = self._time_steps(scene, numbers), scene.vehicle
        age = jnp.where(solution.converged, 0, memory.good_age + dt[0])
        good = jnp.where(solution.converged, solution.u[: len(dt), :2], memory.good_controls)
        planned = good[jnp.minimum((jnp.cumsum(dt) <= age + 1e-9).sum(), len(dt) - 1)]
        stand_in = jnp.where(age <= _PLAN_LIFETIME + 1e-9, LAST_PLAN, BRAKE)
        fallback = jnp.where(solution.converged, NO_FALLBACK, stand_in)
        control = jnp.where(fallback == BRAKE, _braking(scene), planned)
        most_slip = bicycle.slip_angle(vehicle.max_steering, jnp)
        to_rest = jnp.minimum(scene.ego[3] / (dt[0] * memory.grip.value), vehicle.max_braking)
        acceleration = jnp.clip(control[0], -to_rest, vehicle.max_acceleration)
        control = jnp.stack([acceleration, jnp.clip(control[1], -most_slip, most_slip)])
        finite = jnp.isfinite(solution.objective)
        memory = memory._replace(
            started=finite.astype(float),
            speed=scene.ego[3],
            control=control,
            solution=jax.tree.map(lambda a: jnp.where(finite, a, 0), solution),
            probability=scenarios.probability,
            good_controls=good,
            good_age=age,
        )
        steering = bicycle.steering_angle(control[1], jnp)
        return memory, Output(control[0], steering, solution.iterations, solution.status, fallback)

    def _time_steps(self, scene: Scene, numbers: Numbers) -> Array:
        """The first step is the environment's own, so that its prediction is exact."""
        steps, first = self.structure.layout.steps, scene.vehicle.dt
        rest = jnp.maximum(numbers.horizon - first, 0.1 * first) / max(steps - 1, 1)
        return jnp.where(np.arange(steps) == 0, first, rest)


def _within_bounds(scene: Scene, model: Model) -> Scene:
    vehicle = scene.vehicle._replace(
        max_braking=jnp.minimum(scene.vehicle.max_braking, -model.min_acceleration),
        max_acceleration=jnp.minimum(scene.vehicle.max_acceleration, model.max_acceleration),
    )
    return scene._replace(vehicle=vehicle)


def _braking(scene: Scene) -> Array:
    """Slow down firmly and keep parallel to the road."""
    road = RoadTable(scene.road, scene.ego[2]).beside_ego
    turn = road.curvature + (road.heading - scene.ego[2]) / jnp.maximum(scene.ego[3], 3)
    slip = jnp.nan_to_num(turn * scene.vehicle.half_wheelbase)
    return jnp.stack([-_FALLBACK_BRAKING * scene.vehicle.max_braking, slip])
