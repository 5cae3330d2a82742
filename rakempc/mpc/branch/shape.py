"""Which tree a policy gets: a comb, a fan, a rule's own, or a chain."""

from dataclasses import replace

from rakempc.mpc.branch.checks import layout_for
from rakempc.mpc.branch.topology import Layout, chain_layout
from rakempc.mpc.parts import Part, PartError
from rakempc.mpc.settings import (
    AUTO,
    BRANCHING_KINDS,
    COMB,
    DEFAULT_HORIZON,
    FAN,
    MAX_WAYS,
    Model,
    TreeShape,
    asks_for_a_fan,
)


def default_shape(kind: str, model: Model, predictor: Part, rule: Part) -> TreeShape:
    tree = TreeShape(DEFAULT_HORIZON, shape=AUTO)
    is_fan = kind in BRANCHING_KINDS and not _is_comb(kind, tree, model, predictor, rule)
    return TreeShape() if is_fan else tree


def _is_comb(kind: str, tree: TreeShape, model: Model, predictor: Part, rule: Part) -> bool:
    fits_a_comb = rule.is_ours and predictor.has("onsets") and not asks_for_a_fan(tree, model)
    return kind == "nested_cvar" or (kind == "tree" and fits_a_comb)


def layout_of_policy(
    kind: str, tree: TreeShape, model: Model, predictor: Part, rule: Part
) -> Layout:
    if tree.shape not in (AUTO, COMB, FAN):
        raise ValueError(f"unknown shape {tree.shape!r}: choose from {AUTO}, {COMB}, {FAN}")
    if not 1 <= tree.ways <= MAX_WAYS:
        raise ValueError(f"ways must be from 1 to {MAX_WAYS}, got {tree.ways}")
    if kind not in BRANCHING_KINDS:
        return chain_layout(kind, tree)
    shape = tree.shape
    if shape == AUTO:
        shape = COMB if _is_comb(kind, tree, model, predictor, rule) else FAN
    if (kind, shape) in (("cvar", COMB), ("nested_cvar", FAN)):
        raise ValueError(f"kind {kind!r} cannot have a {shape}: cvar has a fan, nested_cvar a comb")
    if tree.shape == FAN and tree.teeth:
        raise ValueError("a fan has no teeth: set the shape to 'comb'")
    if shape == COMB and not rule.is_ours:
        raise PartError(f"{rule} fills a fan, and this policy has a comb")
    if shape == COMB and not predictor.has("onsets"):
        raise PartError(f"{predictor} needs a method `onsets` for a comb; or set tree.shape=fan")
    return layout_for(rule, replace(tree, shape=shape))
