"""Arrays that cross control flow: the state of a loop, and the results of a branch."""

from collections.abc import Sequence

from rakempc.solvers.backends.compiler import ir
from rakempc.solvers.backends.compiler.ir import Buffer
from rakempc.solvers.backends.compiler.translate import arrays
from rakempc.solvers.backends.compiler.translate.arrays import Array, Stored, Unrolled


class Variables:
    """A register for each scalar of an unrolled array, and a buffer for each other array."""

    def __init__(self, like: Sequence[Array]) -> None:
        self.like = like
        self.homes = [
            [Buffer("register", a.dtype) for _ in range(a.size)]
            if isinstance(a, Unrolled) or a.size <= arrays.TINY
            else Buffer("scratch", a.dtype, *arrays.dimensions(a.shape))
            for a in like
        ]

    @staticmethod
    def holding(values: Sequence[Array]) -> "Variables":
        variables = Variables(values)
        variables.put(values)
        return variables

    def get(self) -> list[Array]:
        return [
            Stored(a.builder, a.shape, home)
            if isinstance(home, Buffer)
            else Unrolled.of(a.builder, list(map(a.builder.read, home)), a.shape, a.dtype)
            for a, home in zip(self.like, self.homes, strict=True)
        ]

    def put(self, values: Sequence[Array]) -> None:
        """All at once: every value is worked out before any of them changes. Most of the copies
        that this costs are removed later, by `optimize.coalesce`."""
        ready = [self._ready(array, home) for array, home in zip(values, self.homes, strict=True)]
        for array, home in zip(ready, self.homes, strict=True):
            if not isinstance(home, Buffer):
                for register, value in zip(home, array.scalars(), strict=True):
                    array.builder.store(register, 0, 0, value)
            elif isinstance(array, Stored) and array.buffer is not home:
                array.builder.emit(ir.Copy(home, array.buffer))

    def _ready(self, array: Array, home: Buffer | list[Buffer]) -> Array:
        if not isinstance(home, Buffer):
            return arrays.unrolled(array)
        if isinstance(array, Stored) and (array.buffer is home or array.buffer not in self.homes):
            return array
        return arrays.store(array)
