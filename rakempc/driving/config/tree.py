"""Settles whether a point's tree is a comb or a fan, and checks the keys that describe it."""

import math
from collections.abc import Collection
from dataclasses import replace

from rakempc.conf.schema import Config
from rakempc.driving.config.parts import LEARNED, ORACLE, kind_of
from rakempc.experiments.config.checks import require_range
from rakempc.experiments.config.rules import Unused
from rakempc.mpc.settings import (
    AUTO,
    BRANCHING_KINDS,
    COMB,
    DEFAULT_HORIZON,
    FAN,
    MAX_NODES,
    ONLY_FOR_SHAPE,
    Model,
    TreeShape,
    asks_for_a_fan,
    tooth_offsets,
)
from rakempc.platform.errors import Refusal

KEYS_OF = {
    shape: (*(f"tree.{name}" for name in tree), *(f"policy.model.{name}" for name in model))
    for shape, (tree, model) in ONLY_FOR_SHAPE.items()
}
_SHAPE_OF_KIND = {"cvar": FAN, "nested_cvar": COMB}


def settle_tree(config: Config, given: Collection[str]) -> Unused:
    """For each key of a shape that was set, returns why it is of no use here, or None."""
    tree, kind, typed = config.tree, kind_of(config.policy), _typed(given)
    if tree.shape == AUTO and kind != "nested_cvar" and _describes_a_fan(config, typed):
        tree.shape = FAN
        if "tree.horizon" not in typed and tree.horizon == DEFAULT_HORIZON:
            tree.horizon = TreeShape.horizon
    # Even at its default, a fan's key asks for a fan. All policies of a sweep note that alike, or
    # they would seem to differ in their settings.
    if tree.shape == AUTO and set(typed) & set(KEYS_OF[FAN]) and kind != "nested_cvar":
        tree.shape = FAN
    if tree.shape == FAN:
        tree.teeth = None
    if kind not in BRANCHING_KINDS:
        _check_fan(config)
        why = f"policy={config.policy.name} has no comb"
        return {key: why for key in typed if kind and key in KEYS_OF[COMB]}
    if (needed := _SHAPE_OF_KIND.get(kind)) and tree.shape not in (AUTO, needed):
        raise Refusal(f"tree.shape: policy={kind} needs a {needed}")
    shape = shape_of(config)
    (_check_comb if shape == COMB else _check_fan)(config)
    other = {COMB: FAN, FAN: COMB}.get(shape)
    why = f"is a setting of a {other}, and this tree is a {shape}; see tree.shape"
    return {
        key: why if other and key in KEYS_OF[other] else None
        for key in typed
        if key != "tree.horizon"
    }


def shape_of(config: Config) -> str:
    """Of a policy that branches. It is still `auto` if that depends on a user's predictor."""
    tree, policy = config.tree, config.policy
    if tree.shape != AUTO or kind_of(policy) in _SHAPE_OF_KIND:
        return _SHAPE_OF_KIND.get(str(kind_of(policy)), tree.shape)
    has_parts_of_a_fan = policy.branching._target_ or policy.predictor.name == ORACLE
    if has_parts_of_a_fan or asks_for_a_fan(tree, policy.model):
        return FAN
    return AUTO if policy.predictor._target_ and policy.predictor.name != LEARNED else COMB


def _describes_a_fan(config: Config, typed: list[str]) -> bool:
    """Such settings keep the fan's own horizon, for which their times were chosen. A chain
    anticipates too, so that key says nothing."""
    keys = set(typed) & set(KEYS_OF[FAN]) - {"policy.model.anticipation"}
    model = replace(config.policy.model, anticipation=Model.anticipation)
    return bool(keys or config.policy.branching._target_) or asks_for_a_fan(config.tree, model)


def _typed(given: Collection[str]) -> list[str]:
    """A file that `--cfg job` or a search wrote has every key of a group, and means none."""
    keys = (*KEYS_OF[FAN], *KEYS_OF[COMB], "tree.horizon")
    groups = ([key for key in keys if key.startswith(group)] for group in ("tree", "policy"))
    return [key for own in groups if not set(own) <= set(given) for key in own if key in given]


def _check_comb(config: Config) -> None:
    tree, policy = config.tree, config.policy
    if policy.branching._target_:
        raise Refusal("policy.branching: a rule fills a fan, and this tree is a comb")
    if policy.predictor.name == ORACLE:
        raise Refusal("policy.predictor: the oracle gives no hazards, so its tree cannot be a comb")
    steps, teeth = tree.steps, tree.comb_teeth
    if not 0 < teeth < steps:
        raise Refusal(f"tree.teeth: must be from 1 to below tree.steps={steps}, got {teeth}")
    if (nodes := steps + 1 + (teeth + 1) * len(tooth_offsets(steps, teeth))) > MAX_NODES:
        raise Refusal(f"tree.steps: that comb has {nodes} nodes, over the limit of {MAX_NODES}")


def _check_fan(config: Config) -> None:
    tree = config.tree
    times = tree.branch_times[: tree.depth]
    for time in tree.branch_times:
        require_range("tree.branch_times", time, -math.inf, math.inf, True)
    if len(times) < tree.depth:
        raise Refusal(
            f"tree.branch_times: tree.depth={tree.depth} needs that many times, got {len(times)}"
        )
    if any(
        not earlier < later <= tree.horizon
        for earlier, later in zip([0.0, *times], times, strict=False)
    ):
        raise Refusal(
            f"tree.branch_times: must increase from above 0 to "
            f"at most tree.horizon={tree.horizon:g}, got {times}"
        )
    if kind_of(config.policy) in BRANCHING_KINDS and tree.depth > config.policy.seen_users:
        raise Refusal(
            f"tree.depth: branches on {tree.depth} road users, "
            f"but policy.seen_users is {config.policy.seen_users}"
        )
    if tree.max_nodes <= tree.steps:
        raise Refusal(
            f"tree.max_nodes: must exceed tree.steps={tree.steps} "
            f"to hold one scenario, got {tree.max_nodes}"
        )
