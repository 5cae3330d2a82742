"""Tries a small kernel on the card, and compares with the CPU, before `auto` trusts the card."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rakempc.solvers.backends.call import Traced
from rakempc.solvers.backends.passes import at_parent, each, repeat, sum_children, summed
from rakempc.solvers.trees.tree import Tree, family

# Nodes and problems: more problems than a card has teams, and then teams of several blocks.
_SIZES = ((40, 3000), (1500, 2))
_TOLERANCE = 1e-12


@cache
def disagreement(backend: str) -> str | None:
    """What is wrong with the card's answers, if anything is. Asked once in a process."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    with ThreadPoolExecutor(1) as thread:  # on which the caller's trace is not in force
        try:
            gap = thread.submit(_largest_gap, backend, device).result()
        except Exception as error:
            return f"a trial kernel failed with {type(error).__name__}: {error}"
    return None if gap <= _TOLERANCE else f"a trial kernel differs from the CPU by {gap:.1e}"


def _largest_gap(backend: str, device: Any) -> float:
    gaps = []
    for nodes, problems in _SIZES:
        function = partial(smoothed, family("balanced", nodes))
        starts = np.random.default_rng(0).uniform(-1, 1, (problems, nodes))
        starts *= np.geomspace(1, 100, problems)[:, None]  # so that they take unlike times
        answers = []
        for name, place in (("native", "cpu"), (backend, device)):
            with jax.enable_x64(True), jax.default_device(place):
                batched = jax.vmap(partial(_on, name, function))
                answers.append(np.asarray(jax.jit(batched)(starts)))
        gaps.append(abs(answers[0] - answers[1]).max())
    return float(np.max(gaps))


def _on(backend: str, function: Any, start: Array) -> Array:
    return Traced(function, start).compiled(backend, required=True)


def smoothed(tree: Tree, start: Array) -> Array:
    """Every node reads its neighbours in every round, until a sum over all of them says stop."""

    def look(x: Array) -> tuple[Array, None]:
        return each(lambda value: summed(value**2), x) > tree.size / 100, None

    def move(x: Array, _: None) -> Array:
        return each(
            lambda own, above, below: (own + jnp.sin(above) + below) / 9,
            *(x, at_parent(tree, x), sum_children(tree, x)),
        )

    return repeat(look, move, start)[0]
