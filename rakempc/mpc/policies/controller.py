"""One replan of one episode, as a pure function from a Memory and a Scene to a control.

The Scene passes once through the `stages`: observe, predict, search and branch. What they found is
then planned for: the tree gets its costs and constraints, and is solved. Last comes the control,
which is the plan's or a fallback's, and the Memory for the next replan.
"""

from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rakempc.envs.scene import MAX_DELAY_STEPS, Scene, blank_scene
from rakempc.mpc.branch.topology import build_topology
from rakempc.mpc.plan import appraisal, comb, reasons, risk, warm_start
from rakempc.mpc.plan.grip import Grip
from rakempc.mpc.plan.interface import Nodes
from rakempc.mpc.plan.manoeuvres import Anchor
from rakempc.mpc.plan.motions import SIDES
from rakempc.mpc.plan.problem import Statement
from rakempc.mpc.plan.scenarios import Scenarios, anchor_for, build_scenarios, lay_out
from rakempc.mpc.plan.standstill import pulls_into_contact
from rakempc.mpc.policies import stages
from rakempc.mpc.policies.fallback import LastPlan, control_from
from rakempc.mpc.policies.lineup import OUR_TERMS, Given
from rakempc.mpc.policies.records import Memory, Numbers, Output, Structure, first_memory
from rakempc.mpc.policies.ways import Solved, best_of
from rakempc.mpc.predict.interface import Forecast
from rakempc.mpc.settings import MODES, Model, Weights
from rakempc.solvers import Multipliers, Solution, Solver


class Situation(NamedTuple):
    """What each of the stages found."""

    observed: stages.Observed
    predicted: stages.Predicted
    searched: stages.Searched
    branched: stages.Branched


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

    def replan(
        self, memory: Memory, scene: Scene, numbers: Numbers, given: Forecast | None = None
    ) -> tuple[Memory, Output]:
        situation = self.assess(memory, scene, numbers, given)
        solved = self._plan(memory, situation, numbers)
        solution = solved.solution
        last_plan, control, fallback = self._control(memory, situation.searched, solution)
        output = Output(control[0], control[1], solution.iterations, solution.status, fallback)
        return self._remembered(situation, solved, last_plan, control), output

    def assess(
        self, memory: Memory, scene: Scene, numbers: Numbers, given: Forecast | None = None
    ) -> Situation:
        parts, layout = self.parts, self.structure.layout
        observed = stages.observe(self.topology, memory, scene, numbers)
        predicted = stages.predict(
            parts.predictor, memory.predictor, observed, numbers, given, layout.teeth > 0
        )
        searched = stages.search(observed, predicted, layout.commit_stage)
        branched = stages.branch(parts.branching, self.ruled, observed, searched, numbers)
        return Situation(observed, predicted, searched, branched)

    def observe(
        self, memory: Memory, scene: Scene, numbers: Numbers, given: Forecast | None = None
    ) -> tuple[Memory, Scenarios]:
        """The problem that a replan would solve, for another solver. The memory has the guess."""
        situation = self.assess(memory, scene, numbers, given)
        _, scenarios, guess = self._stated(memory, situation, self._anchor(situation), numbers)
        return memory._replace(solution=guess), scenarios

    def solve(
        self, scenarios: Scenarios, guess: Solution, alpha: Array, limit: Array | None = None
    ) -> Solution:
        if self.structure.cvar:
            return risk.solve_cvar(self.solver, self.neutral, scenarios, guess, alpha, limit)
        params, probability, bounds, _, start = scenarios
        return self.solver.solve(
            start, params, probability, guess, control_bounds=bounds, max_iterations=limit
        )

    def _plan(self, memory: Memory, situation: Situation, numbers: Numbers) -> Solved:
        (_, context, candidates), layout = situation.searched, self.structure.layout

        def solved(anchor: Anchor) -> Solved:
            nodes, scenarios, guess = self._stated(memory, situation, anchor, numbers)
            solution = self.solve(scenarios, guess, numbers.alpha, numbers.max_iterations)
            found, zero = (self.topology, self.neutral, scenarios, solution), jnp.zeros(())
            exposure = appraisal.exposure(*found, context.dt) if layout.teeth else zero[None]
            cost = appraisal.expected_cost(*found) if layout.ways > 1 else zero
            why = reasons.reasons_for(self.topology, context, nodes, solution)
            return Solved(solution, scenarios.probability, exposure, cost + anchor.unsolved, why)

        last_side = abs(candidates.lane[SIDES] - context.last_lane).argmin()
        return best_of(layout.ways, partial(self._anchor, situation), solved, last_side)

    def _anchor(self, situation: Situation, barred: Array | None = None) -> Anchor:
        return anchor_for(self.ruled, *situation.searched, situation.branched.branching, barred)

    def _stated(
        self, memory: Memory, situation: Situation, anchor: Anchor, numbers: Numbers
    ) -> tuple[Nodes, Scenarios, Solution]:
        """The tree's nodes near that manoeuvre, the problem on them, and a guess for it."""
        now, nodes = situation.observed, self._nodes(memory, situation, anchor, numbers)
        scenarios, guess = self._scenarios(situation, nodes, numbers), now.guess
        if self.structure.layout.teeth:
            guess = warm_start.reweighted(guess, now.guess_probability, scenarios.probability)
        return nodes, scenarios, warm_start.repaired(self.topology, guess, scenarios, now.has_guess)

    def _nodes(
        self, memory: Memory, situation: Situation, anchor: Anchor, numbers: Numbers
    ) -> Nodes:
        now, predicted, (scene, context, _), (_, branching, _, _) = situation
        nodes = lay_out(self.ruled, scene, context, anchor, branching)
        if not self.structure.layout.teeth:
            return nodes
        assert predicted.onsets
        plan = now.guess.x[: len(nodes.stage), :4].at[0].set(scene.ego)
        plan = jnp.where(now.has_guess, plan, nodes.coarse)
        trunk = nodes, anchor, branching.lasting.ravel(), predicted.onsets, plan
        return comb.with_teeth(
            self.topology, scene, context, *trunk, memory.exposure, numbers.alpha
        )

    def _scenarios(self, situation: Situation, nodes: Nodes, numbers: Numbers) -> Scenarios:
        now, predicted, (scene, context, _), branched = situation
        expected, actuators = now.guess.x[0], context.last_control
        start = self.statement.start(scene, expected, actuators, numbers.parts.vehicle)
        shared = self.statement, self.topology, scene, context, nodes
        scenarios = build_scenarios(*shared, start, numbers.parts[2:], self.structure.has_rear_axle)
        is_sound = predicted.is_sound & branched.is_sound
        # A NaN in a penalty or in a `where` would switch a term off without a word.
        for data in jax.tree.leaves(scenarios.params.terms[len(OUR_TERMS) :]):
            is_sound &= ~jnp.isnan(data).any()
        return scenarios._replace(start=jnp.where(is_sound, start, jnp.nan))

    def _control(
        self, memory: Memory, searched: stages.Searched, solution: Solution
    ) -> tuple[LastPlan, Array, Array]:
        """The plan to fall back on from now on, the control, and the fallback that gave it."""
        (scene, context, _), own = searched, self.statement.own
        dt, states = context.dt, solution.x[1 : len(context.dt) + 1]
        first = context.last_control + dt[0] * solution.u[0, :2]
        stays = pulls_into_contact(scene, context, states)
        first = first.at[0].set(jnp.where(stays, -scene.vehicle.max_braking, first[0]))
        controls = states[:, own : own + 2].at[0].set(first)
        last_plan = memory.last_plan.after(solution.converged, controls, dt)
        return last_plan, *control_from(last_plan, first, solution.status, scene, context)

    def _remembered(
        self, situation: Situation, solved: Solved, last_plan: LastPlan, control: Array
    ) -> Memory:
        now, predicted, _, branched = situation
        futures, modes, moves = predicted.futures, predicted.modes, predicted.moves
        claimed = modes.pooled(predicted.forecast.futures.by_slot[..., None])[..., 0]
        is_finite = jnp.isfinite(solved.solution.objective)
        return Memory(
            started=is_finite.astype(float),
            predictor=predicted.memory,
            modes=modes.probability,
            foreseen=jnp.stack([modes.likeliest(futures, field) for field in futures.tracks[:2]]),
            claimed=jnp.where(moves[:, None], claimed, 0),
            subjects=jnp.where(moves, predicted.scene.users.id, -1),
            grip=now.grip,
            speed=now.scene.ego[3],
            sent=jnp.concatenate([control[None], now.sent[:-1]]),
            solution=jax.tree.map(lambda a: jnp.where(is_finite, a, 0), solved.solution),
            dt=now.dt,
            next_dt=branched.next_dt,
            probability=solved.probability,
            last_plan=last_plan,
            exposure=solved.exposure,
            reasons=solved.reasons,
        )

    @cached_property
    def _rows(self) -> tuple[int, int]:
        """How many node and edge constraints there are. Counting them takes a trace."""
        if len(self.parts.terms) == len(OUR_TERMS):
            return 7 + self.structure.layout.walls + self.structure.cvar, 2

        def multipliers(memory: Memory, *given: Any) -> Multipliers:
            situation = self.assess(memory, *given)
            nodes = self._nodes(memory, situation, self._anchor(situation), given[1])
            params = self._scenarios(situation, nodes, given[1]).params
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
            reasons=reasons.Reasons(zeros(len(x)), zeros(len(x)), zero),
        )
