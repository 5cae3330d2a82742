"""Tries a policy's parts on one Scene, without compiling the solver."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rakempc.envs.scene import Kind, Scene
from rakempc.mpc.branch import checks as branch_checks
from rakempc.mpc.parts import PartError
from rakempc.mpc.policies.controller import Controller
from rakempc.mpc.policies.program import PackedReplan
from rakempc.mpc.policies.records import Structure
from rakempc.mpc.policies.tree_policy import TreePolicy
from rakempc.mpc.predict import checks as predict_checks
from rakempc.solvers.backends.call import Traced
from rakempc.solvers.backends.choice import KERNELS


def try_parts(policy: TreePolicy, scene: Scene) -> None:
    """Raises a PartError for wrong shapes, for probabilities that do not add up, and for a
    predictor that gives NaN in every episode."""
    with jax.enable_x64(True):
        scene, lineup = policy.begin(scene), policy.lineup
        given = policy.prediction and policy.prediction.first
        controller, branched = _traced(policy.structure(scene))
        is_finite = []
        for k in range(len(scene.ego)):
            one, forecast = jax.tree.map(partial(_row, k), (scene, given))
            if not forecast or not lineup.branching.is_ours:
                forecast, branching = branched(one, policy.numbers, forecast)
            futures = forecast.futures
            with lineup.predictor.blamed("onsets"):
                predict_checks.require_hazards(one, forecast)
            with lineup.predictor.blamed("predict_batch" if given else "predict"):
                predict_checks.require_probabilities(one, futures)
            if not lineup.branching.is_ours:
                with lineup.branching.blamed("branch"):
                    branch_checks.require_probabilities(one, branching, controller.topology.tree)
            if (present := one.users.kind != Kind.EMPTY).any():
                arrays = (*futures.tracks, futures.by_slot)
                is_finite.append(all(np.isfinite(np.asarray(a)[present]).all() for a in arrays))
        with lineup.predictor.blamed("predict_batch" if given else "predict"):
            if len(is_finite) > 1 and not any(is_finite):
                raise PartError("its futures hold NaN or infinity, at the start of every episode")


def _row(k: int, array: Any) -> Any:
    return np.asarray(array)[k]


@lru_cache(maxsize=32)
def _traced(structure: Structure) -> tuple[Controller, Callable[..., Any]]:
    # A driver has no card, but what cannot be translated is the same for every target.
    is_required = structure.backend in ("native", *KERNELS)
    packed = PackedReplan(structure._replace(backend="native") if is_required else structure)
    controller = packed.controller
    try:
        with_solver = Traced(packed.replan, *packed.like) if is_required else None
        jax.eval_shape(packed.replan, *packed.like)
    except PartError:
        raise
    except Exception as error:  # such as a function that has no derivative
        suspects = ", ".join(str(part) for part in structure.parts.parts if not part.is_ours)
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        raise PartError(f"the problem cannot be stated with {suspects}: {cause}") from error
    if with_solver and with_solver.obstacle:
        raise PartError(
            f"solver.backend: {structure.backend} is of no use here: {with_solver.obstacle}"
        )

    def assessed(scene: Scene, numbers: Any, given: Any) -> Any:
        memory = jax.tree.map(jnp.asarray, controller.blank_memory())
        _, predicted, _, branched = controller.assess(memory, scene, numbers, given)
        return predicted.forecast, None if structure.parts.branching.is_ours else branched.as_given

    def quickly(*arguments: Any) -> Any:
        traced = Traced(assessed, *arguments)
        return traced.on_xla() if traced.obstacle else traced.natively()

    return controller, jax.jit(quickly)
