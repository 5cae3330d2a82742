"""One replan of one episode as a pure function: predict, branch, plan, solve, fall back."""

import inspect
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rakempc.envs.scene import MAX_DELAY_STEPS, USER_SLOTS, Kind, Scene, blank_scene
from rakempc.envs.signals import room_to_stop
from rakempc.mpc.branch import checks as branch_checks
from rakempc.mpc.branch.interface import Branching, Prospects
from rakempc.mpc.branch.timing import retimed, time_steps
from rakempc.mpc.branch.topology import Layout, build_topology
from rakempc.mpc.frames import RoadTable
from rakempc.mpc.plan import appraisal, comb, delay, limits, manoeuvres, risk, warm_start
from rakempc.mpc.plan.blockers import Blockers
from rakempc.mpc.plan.clearance import Context
from rakempc.mpc.plan.comfort import in_a_hurry
from rakempc.mpc.plan.grip import Grip
from rakempc.mpc.plan.motions import SIDES
from rakempc.mpc.plan.problem import Statement
from rakempc.mpc.plan.scenarios import Scenarios, anchor_for, build_scenarios, lay_out
from rakempc.mpc.plan.standstill import pulls_into_contact
from rakempc.mpc.policies.fallback import LastPlan, control_from
from rakempc.mpc.policies.lineup import OUR_TERMS, Given, Lineup
from rakempc.mpc.policies.ways import Solved, best_of
from rakempc.mpc.predict import checks as predict_checks
from rakempc.mpc.predict.interface import Forecast, Onsets, Outlook
from rakempc.mpc.predict.modes import likeliest_only, modes_of
from rakempc.mpc.predict.onsets import as_planned_for
from rakempc.mpc.settings import MODES, Model, Weights
from rakempc.solvers import Multipliers, Settings, Solution, Solver


class Structure(NamedTuple):
    """Everything that needs a compile of its own."""

    layout: Layout
    cvar: bool
    substeps: int
    method: str
    settings: Settings
    backend: str = "auto"
    parts: Lineup = Lineup.of()
    has_rear_axle: bool = False
    users: int = USER_SLOTS  # in a Scene


class Numbers(NamedTuple):
    """Everything else, as arguments of the compiled program."""

    weights: dict[str, Any]
    model: dict[str, Any]
    horizon: Any
    alpha: Any
    likeliest_only: Any
    parts: Any = Lineup.of().numbers


class Memory(NamedTuple):
    started: Array
    predictor: Any
    modes: Array  # the probabilities of each slot's, as last predicted
    foreseen: Array  # (2, slots, MODES, steps) x and y of each mode's likeliest future
    claimed: Array  # (slots, MODES) the probabilities as the predictor itself gave them
    subjects: Array  # (slots,) the ids of the moving road users that it predicted, or -1
    grip: Grip
    speed: Array
    sent: Array  # the last few controls, newest first; NaN before the first
    solution: Solution
    dt: Array  # its steps
    next_dt: Array  # those that the next replan will take
    probability: Array  # of the solution's nodes
    last_plan: LastPlan
    exposure: Array  # what a second's hazard cost at each tooth of a comb


class Output(NamedTuple):
    acceleration: Array
    steering: Array
    iterations: Array
    status: Array
    fallback: Array


class Branched(NamedTuple):
    """A replan after its first two stages. What the parts returned is not yet vetted."""

    memory: Memory
    scene: Scene  # as it will be when the control acts
    predicted: Forecast
    context: Context
    options: manoeuvres.Candidates
    branching: Branching
    is_sound: Array
    onsets: Onsets | None


class Controller:
    def __init__(self, structure: Structure) -> None:
        self.structure, self.parts = structure, structure.parts
        self.topology = build_topology(structure.layout)
        # What the branching rule fills. A comb's teeth are added to it afterwards.
        self.ruled = build_topology(structure.layout._replace(teeth=0))
        self.statement = Statement(
            self.topology.tree, structure.substeps, self.parts.vehicle, self.parts.terms
        )
        self.neutral = self.statement.problem()
        problem = risk.cvar_problem(self.neutral) if structure.cvar else self.neutral
        self.solver = Solver(problem, structure.method, structure.settings, structure.backend)

    def blank_memory(self) -> Memory:
        return self._blank_memory(*self._rows)

    def blank_numbers(self) -> Numbers:
        return Numbers(vars(Weights()), vars(Model()), 0.0, 0.0, 0.0, self.parts.numbers)

    def blank_futures(self) -> Forecast | None:
        """Like those that a replan must be given, if its predictor runs outside it."""
        if not isinstance(given := self.parts.predictor, Given):
            return None
        return given.blank(self.structure.users, self.structure.layout.steps)

    def branched(
        self, memory: Memory, scene: Scene, numbers: Numbers, given: Forecast | None = None
    ) -> Branched:
        weights, model = Weights(**numbers.weights), Model(**numbers.model)
        weights, model = in_a_hurry(scene, weights, model)
        scene = scene._replace(vehicle=limits.within(scene.vehicle, model))
        layout, sent = self.structure.layout, _sent(memory, scene)
        even = time_steps(layout.steps, scene.vehicle.dt, numbers.horizon)
        dt = jnp.where(memory.started > 0, memory.next_dt, even).at[0].set(even[0])
        road = RoadTable(scene.road, scene.ego[2])
        shifted = warm_start.shifted(self.topology, memory.solution, memory.dt, dt)
        if layout.teeth:
            both = memory.solution, shifted, memory.probability
            shifted, probability = warm_start.with_teeth_shifted(self.topology, *both, dt)
            memory = memory._replace(probability=probability)
        plan = shifted.x[: layout.steps + 1, :4]
        plan = jnp.where(memory.started > 0, plan, _cruising(scene, road, dt))

        late = scene.vehicle.delay
        plan = plan.at[0].set(jnp.where(late > 0, scene.ego, plan[0]))
        outlook = Outlook(dt.at[0].add(late), plan, model, road)
        predicted, remembered = (
            (given, None) if given else self._predict(scene, memory.predictor, outlook, numbers)
        )
        moves = (scene.users.kind != Kind.EMPTY) & (scene.users.kind != Kind.STATIC)
        scene, futures, onsets, is_sound = as_planned_for(
            scene, predicted, outlook, layout.teeth > 0
        )
        remembered = jax.tree.map(
            lambda new, old: jnp.where(is_sound | jnp.isfinite(new), new, old),
            remembered,
            memory.predictor,
        )
        odds = jnp.where(numbers.likeliest_only > 0, likeliest_only(futures), futures.probability)
        futures = futures._replace(probability=odds)
        modes = modes_of(futures)
        claimed = modes.pooled(predicted.futures.by_slot[..., None])[..., 0]

        rolling = scene.ego[3] > 0.1  # a car that has stopped says nothing about its brakes
        asked = rolling * delay.acted(sent, scene)[0]
        grip = memory.grip.plus(asked, (scene.ego[3] - memory.speed) / dt[0])
        memory = memory._replace(speed=scene.ego[3], sent=sent)
        actuators = _actuators(sent, scene)
        scene = delay.when_it_acts(scene, sent, grip.value)
        actuators = actuators.at[0].set(limits.releasable(actuators[0], scene.ego[3], model))
        road = road.seen_from(scene.ego, room_to_stop(scene, jnp))
        end = plan[-1:].T
        last_lane = road.nearest(end[0], end[1]).local(end[0], end[1])[1][0]
        known = dt, grip.value, actuators, last_lane, road, futures, modes, weights, model
        context = Context(*known, Blockers.of(scene, road, model))
        options = manoeuvres.candidates(scene, context, layout.commit_stage)
        danger = options.danger.reshape(*futures.by_slot.shape, -1)
        stakes = options.cost.ravel(), danger
        prospects = Prospects(self.ruled, layout.depth, modes, *stakes, dt, model)
        with (rule := self.parts.branching).blamed("branch"):
            branching = rule.with_numbers(numbers.parts.branching).branch(scene, futures, prospects)
            branch_checks.require_shapes(branching, futures, self.ruled.tree)
        if branching.times is not None:
            even = retimed(even, layout, branching.times, model.branch_leeway)
        memory = memory._replace(
            predictor=remembered,
            modes=modes.probability,
            foreseen=jnp.stack([modes.likeliest(futures, field) for field in futures.tracks[:2]]),
            claimed=jnp.where(moves[:, None], claimed, 0),
            subjects=jnp.where(moves, scene.users.id, -1),
            grip=grip,
            solution=shifted,
            dt=dt,
            next_dt=even,
        )
        return Branched(memory, scene, predicted, context, options, branching, is_sound, onsets)

    def observe(
        self, memory: Memory, scene: Scene, numbers: Numbers, given: Forecast | None = None
    ) -> tuple[Memory, Scenarios]:
        """All but the solve. The memory's solution becomes the guess."""
        seen = self.branched(memory, scene, numbers, given)
        guess, scenarios = self._prepared(seen, self._anchor(seen), numbers)
        return seen.memory._replace(solution=guess), scenarios

    def _anchor(self, seen: Branched, barred: Array | None = None) -> manoeuvres.Anchor:
        branching = branch_checks.vetted(seen.branching, self.ruled.tree)[0]
        return anchor_for(self.ruled, seen.scene, seen.context, seen.options, branching, barred)

    def _prepared(
        self, seen: Branched, anchor: manoeuvres.Anchor, numbers: Numbers
    ) -> tuple[Solution, Scenarios]:
        """The guess, and what it is a guess for."""
        memory, scenarios = seen.memory, self._scenarios(seen, anchor, numbers)
        guess, is_usable = memory.solution, memory.started > 0
        if self.structure.layout.teeth:
            guess = warm_start.reweighted(guess, memory.probability, scenarios.probability)
        return warm_start.repaired(self.topology, guess, scenarios, is_usable), scenarios

    def _solved(self, seen: Branched, anchor: manoeuvres.Anchor, numbers: Numbers) -> Solved:
        guess, scenarios = self._prepared(seen, anchor, numbers)
        solution = self.solve(scenarios, guess, numbers.alpha)
        solved, layout = (self.topology, self.neutral, scenarios, solution), self.structure.layout
        zero = jnp.zeros(())
        exposure = appraisal.exposure(*solved, seen.context.dt) if layout.teeth else zero[None]
        cost = appraisal.expected_cost(*solved) if layout.ways > 1 else zero
        return Solved(solution, scenarios.probability, exposure, cost + anchor.unsolved)

    def solve(self, scenarios: Scenarios, guess: Solution, alpha: Array) -> Solution:
        if self.structure.cvar:
            return risk.solve_cvar(self.solver, self.neutral, scenarios, guess, alpha)
        params, probability, bounds, _, start = scenarios
        return self.solver.solve(start, params, probability, guess, control_bounds=bounds)

    def replan(
        self, memory: Memory, scene: Scene, numbers: Numbers, given: Forecast | None = None
    ) -> tuple[Memory, Output]:
        seen = self.branched(memory, scene, numbers, given)
        solution, probability, exposure, _ = best_of(
            self.structure.layout.ways,
            lambda barred: self._anchor(seen, barred),
            lambda anchor: self._solved(seen, anchor, numbers),
            abs(seen.options.lane[SIDES] - seen.context.last_lane).argmin(),
        )
        memory, dt, own = seen.memory, seen.context.dt, self.statement.own
        planned = solution.x[1 : len(dt) + 1, own : own + 2]
        first = seen.context.last_control + dt[0] * solution.u[0, :2]
        doomed = pulls_into_contact(seen.scene, seen.context, solution.x[1 : len(dt) + 1])
        first = first.at[0].set(jnp.where(doomed, -seen.scene.vehicle.max_braking, first[0]))
        last_plan = memory.last_plan.after(solution.converged, planned.at[0].set(first), dt)
        control, fallback = control_from(
            last_plan, first, solution.status, seen.scene, seen.context
        )
        finite = jnp.isfinite(solution.objective)
        memory = memory._replace(
            started=finite.astype(float),
            sent=jnp.concatenate([control[None], memory.sent[:-1]]),
            solution=jax.tree.map(lambda a: jnp.where(finite, a, 0), solution),
            probability=probability,
            exposure=exposure,
            last_plan=last_plan,
        )
        return memory, Output(
            control[0], control[1], solution.iterations, solution.status, fallback
        )

    def _predict(
        self, scene: Scene, memory: Any, outlook: Outlook, numbers: Numbers
    ) -> tuple[Forecast, Any]:
        with (part := self.parts.predictor).blamed("predict"):
            predictor = part.with_numbers(numbers.parts.predictor)
            answer = predictor.predict(scene, memory, outlook)
            futures, remembered = predict_checks.unpacked(answer, scene, len(outlook.dt))
            predict_checks.require_same_memory(memory, remembered)
            futures = jax.tree.map(lambda array: jnp.asarray(array, float), futures)
        forecast = predict_checks.completed(part, predictor, futures, scene, remembered, outlook)
        return jax.tree.map(lambda array: jnp.asarray(array, float), forecast), remembered

    def _scenarios(self, seen: Branched, anchor: manoeuvres.Anchor, numbers: Numbers) -> Scenarios:
        memory, scene, _, context, _, branching, is_sound, onsets = seen
        branching, adds_up = branch_checks.vetted(branching, self.ruled.tree)
        nodes = lay_out(self.ruled, scene, context, anchor, branching)
        if self.structure.layout.teeth:
            assert onsets
            plan = memory.solution.x[: len(nodes.stage), :4].at[0].set(scene.ego)
            plan = jnp.where(memory.started > 0, plan, nodes.coarse)
            trunk = nodes, anchor, branching.lasting.ravel(), onsets, plan
            risk = memory.exposure, numbers.alpha
            nodes = comb.with_teeth(self.topology, scene, context, *trunk, *risk)
        expected, actuators = memory.solution.x[0], context.last_control
        start = self.statement.start(scene, expected, actuators, numbers.parts.vehicle)
        shared = self.statement, self.topology, scene, context, nodes
        scenarios = build_scenarios(*shared, start, numbers.parts[2:], self.structure.has_rear_axle)
        # A NaN in a penalty or in a `where` would switch a term off without a word.
        for data in jax.tree.leaves(scenarios.params.terms[len(OUR_TERMS) :]):
            is_sound &= ~jnp.isnan(data).any()
        return scenarios._replace(start=jnp.where(is_sound & adds_up, start, jnp.nan))

    @cached_property
    def _rows(self) -> tuple[int, int]:
        """How many node and edge constraints there are. Counting them takes a trace."""
        if len(self.parts.terms) == len(OUR_TERMS):
            return 7 + self.structure.layout.slots + self.structure.cvar, 2

        def multipliers(memory: Memory, *given: Any) -> Multipliers:
            seen = self.branched(memory, *given)
            params = self._scenarios(seen, self._anchor(seen), given[1]).params
            x, u = jnp.zeros((1, self.statement.states)), jnp.zeros((1, 2))
            return Solver(self.neutral).guess(x, u, params).multipliers

        scene = blank_scene(self.structure.users)
        blank = self._blank_memory(0, 0), scene, self.blank_numbers(), self.blank_futures()
        found = jax.eval_shape(multipliers, *blank)
        return found[-2].shape[1] + self.structure.cvar, found[-1].shape[1]

    def _blank_memory(self, node_rows: int, edge_rows: int) -> Memory:
        steps, cvar, users = self.structure.layout.steps, self.structure.cvar, self.structure.users
        x, u, *rows = (
            np.zeros((self.topology.tree.size, k))
            for k in (self.statement.states + cvar, 2 + cvar, node_rows, edge_rows)
        )
        zero: Any = np.float64(0)
        zeros: Any = np.zeros
        multipliers: Any = (x, x, u, *rows)
        return Memory(
            started=zero,
            predictor=first_memory(self.parts.predictor, users),
            modes=zeros((users, MODES)),
            foreseen=zeros((2, users, MODES, steps)),
            claimed=zeros((users, MODES)),
            subjects=zeros(users),
            grip=Grip(zero, zero),
            speed=zero,
            sent=zeros((MAX_DELAY_STEPS + 1, 2)) + np.nan,
            solution=Solution.starting_at(x, u, Multipliers(*multipliers)),
            dt=zeros(steps) + 1,
            next_dt=zeros(steps),
            probability=zeros(len(x)),
            last_plan=LastPlan(zeros((steps, 2)), zero + np.inf),
            exposure=zeros(max(self.structure.layout.teeth, 1)),
        )


def first_memory(predictor: Any, slots: int) -> Any:
    if isinstance(predictor, Given) or not predictor.has("start"):
        return None
    with predictor.blamed("start"), jax.ensure_compile_time_eval():
        start = predictor.instance.start
        first = start(slots=slots) if "slots" in inspect.signature(start).parameters else start()
        return jax.tree.map(lambda a: np.asarray(jnp.asarray(a)), first)


def _cruising(scene: Scene, road: RoadTable, dt: Array) -> Array:
    """The ego's states if it keeps its speed and its offset."""
    ahead = road.at(scene.ego[3] * jnp.append(0, jnp.cumsum(dt)))
    offset = road.beside_ego.local(scene.ego[0], scene.ego[1])[1]
    return jnp.stack([*ahead.world(offset), ahead.heading, scene.ego[3] + 0 * ahead.x], 1)


def _sent(memory: Memory, scene: Scene) -> Array:
    coasting = jnp.stack([0.0, scene.vehicle.steering])
    return jnp.where(jnp.isnan(memory.sent), coasting[None], memory.sent)


def _actuators(sent: Array, scene: Scene) -> Array:
    """The acceleration and the steering angle from which the next control departs."""
    is_measured = (scene.vehicle.steering != 0) & (scene.vehicle.delay == 0)
    return sent[0].at[1].set(jnp.where(is_measured, scene.vehicle.steering, sent[0, 1]))
