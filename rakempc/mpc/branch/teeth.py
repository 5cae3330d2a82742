"""What each tooth of a comb stands for, and how likely it is.

At each step many things may begin, and a tooth can follow only one plan. So it takes the onset with
most at stake, which is its hazard times what it would cost, and all others that the same manoeuvre
helps against. The last tooth takes the driver whose giving way would save most.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

LEAST_CHANCE, _MOST_CHANCE = 1e-3, 0.9  # of leaving the trunk, which keep both ways well posed
_CRASH = 400.0  # no more counts, or an onset that cannot be escaped would crowd out all that can
_MINOR, _NOTHING = 0.05, 1e-3  # a share of the greatest stake, and a stake


class Held(NamedTuple):
    mass: Array  # (tracks,) the hazard over the tooth's step, of the onsets that it stands for
    leader: Array  # the track with most at stake
    stake: Array
    excess: Array  # what they cost more than the trunk, on average
    manoeuvre: Array  # the best for all of them


def hold(cost: Array, danger: Array, usual: Array, mass: Array, is_welcome: Array) -> Held:
    """`cost` is each manoeuvre's on an empty road. `danger` (slots, futures, manoeuvres) is what an
    onset adds, and `usual` (slots, manoeuvres) what that road user adds without one."""
    futures, without = danger.shape[1], cost + usual.sum(0)
    after = (without[None, None] + danger - usual[:, None]).reshape(len(mass), -1)
    excess = after.min(1) - without.min()
    stake = mass * jnp.where(is_welcome, jnp.maximum(-excess, 0), jnp.clip(excess, 0, _CRASH))
    leader, tracks = stake.argmax(), np.arange(len(mass))
    is_helped = ~is_welcome & (after[:, after[leader].argmin()] < after[:, without.argmin()])
    is_held = (tracks // futures == leader // futures) | is_helped
    held = mass * (is_held & (stake > jnp.maximum(_MINOR * stake[leader], _NOTHING)))
    mean = held @ excess / jnp.maximum(held.sum(), 1e-9)
    return Held(held, leader, stake[leader], mean, (held @ after).argmin())


def chance_of(mass: Array) -> Array:
    """Of leaving the trunk, given the hazard over a step."""
    return jnp.clip(-jnp.expm1(-mass), LEAST_CHANCE, _MOST_CHANCE)


def feared(chance: Array, excess: Array, alpha: Array) -> Array:
    """The chances under which the expected cost is the nested CVaR.

    At each fork, the CVaR is the mean under the worst odds that give neither way more than its own
    over `alpha`. Which way is worse follows from the last fork back.
    """

    def at_fork(staying: Array, fork: tuple[Array, Array]) -> tuple[Array, Array]:
        chance, leaving = fork
        odds = jnp.where(leaving > staying, chance / alpha, 1 - (1 - chance) / alpha)
        odds = jnp.clip(odds, LEAST_CHANCE, _MOST_CHANCE)
        return staying + odds * (leaving - staying), odds

    return lax.scan(at_fork, jnp.zeros(()), (chance[::-1], excess[::-1]))[1][::-1]


def probabilities(starts: np.ndarray, chance: Array, steps: int) -> tuple[Array, Array]:
    """Of the trunk's nodes, and of each tooth. Of two teeth at a stage, the first goes first."""
    stays, teeth = jnp.log1p(-chance), np.arange(len(starts))
    order = starts * len(starts) + teeth
    trunk = jnp.exp((starts[None] <= np.arange(steps + 1)[:, None]).astype(float) @ stays)
    return trunk, chance * jnp.exp((order[None] < order[:, None]).astype(float) @ stays)
