"""Small dense blocks for the callbacks of `contract` and `expand`, whose batch axes come last.

They are elementwise operations and sums, which XLA fuses. A call to `dot` or LAPACK would cost
more than the arithmetic on blocks this small.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from rakempc.solvers.backends.xla.fusion import total
from rakempc.solvers.lqr import blocks


def transpose(a: Float[Array, "i j *batch"]) -> Float[Array, "j i *batch"]:
    return jnp.swapaxes(a, 0, 1)


def mm(a: Float[Array, "i k *batch"], b: Float[Array, "k j *batch"]) -> Float[Array, "i j *batch"]:
    """a b"""
    return total(a[:, :, None] * b[None], 1)


def tmm(a: Float[Array, "k i *batch"], b: Float[Array, "k j *batch"]) -> Float[Array, "i j *batch"]:
    """a' b"""
    return total(a[:, :, None] * b[:, None], 0)


def mv(a: Float[Array, "i k *batch"], v: Float[Array, "k *batch"]) -> Float[Array, "i *batch"]:
    """a v"""
    return total(a * v[None], 1)


def tmv(a: Float[Array, "k i *batch"], v: Float[Array, "k *batch"]) -> Float[Array, "i *batch"]:
    """a' v"""
    return total(a * v[:, None], 0)


def solve(
    a: Float[Array, "n n *batch"], b: Float[Array, "n j *batch"]
) -> Float[Array, "n j *batch"]:
    """a^-1 b"""
    function = blocks.solve
    for _ in range(a.ndim - 2):
        function = jax.vmap(function, -1, -1)
    return function(a, b)
