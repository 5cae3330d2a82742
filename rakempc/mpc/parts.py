"""A replaceable part of the controller: what in it needs a compile, and who is to blame for it."""

import copy
import hashlib
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cached_property
from pathlib import Path
from typing import Any

import cloudpickle
import jax
import numpy as np

from rakempc.solvers.backends.as_written import as_written

_TRACING = (
    "This part is compiled, so it must use jax.numpy, and jnp.where for `if`, on its arguments "
    "and on its own float attributes"
)
_TRACING_ERRORS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
TOLERANCE = 1e-4  # of probabilities, which may have been summed in float32


class PartError(ValueError):
    """A part does not keep to its interface."""


class Part:
    """An object's float attributes are `numbers`, which are arguments of the compiled program.
    Parts are equal if all else is, and then share that program."""

    def __init__(self, key: str, instance: Any) -> None:
        self.key, self.instance = key, instance
        if isinstance(instance, type):
            raise PartError(f"{key}: expected an instance, got the class {instance.__name__}")

    def __str__(self) -> str:
        return f"{self.key}: {type(self.instance).__name__}"

    def __repr__(self) -> str:
        return f"<{self} {self._digest}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Part) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @property
    def is_ours(self) -> bool:
        return type(self.instance).__module__.startswith("rakempc.")

    @property
    def numbers(self) -> list[float]:
        return [leaf for leaf in self._flat[0] if isinstance(leaf, float)]

    def with_numbers(self, numbers: Sequence[Any]) -> Any:
        if not numbers:
            return self.instance
        (leaves, tree), given, other = self._flat, iter(numbers), copy.copy(self.instance)
        leaves = [next(given) if isinstance(leaf, float) else leaf for leaf in leaves]
        vars(other).update(jax.tree.unflatten(tree, leaves))
        return other

    def has(self, method: str) -> bool:
        return callable(getattr(self.instance, method, None))

    def require(self, *methods: str) -> None:
        if not any(map(self.has, methods)):
            raise PartError(f"{self} needs a method {' or '.join(f'`{m}`' for m in methods)}")

    @contextmanager
    def blamed(self, method: str) -> Iterator[None]:
        """Whatever goes wrong inside is put down to that method, in one line. A user's arithmetic
        inside is kept as written."""
        try:
            with nullcontext() if self.is_ours else as_written():
                yield
        except PartError as error:
            raise PartError(f"{self}.{method}: {error}") from None
        except Exception as error:
            cause = f"{type(error).__name__}: {error}".splitlines()[0].rstrip(".")
            advice = f". {_TRACING}" if isinstance(error, _TRACING_ERRORS) else ""
            raise PartError(f"{self}.{method}{self._line(error)}: {cause}{advice}") from error

    def _line(self, error: Exception) -> str:
        places = [
            f" ({Path(frame.f_code.co_filename).name}, line {line})"
            for frame, line in traceback.walk_tb(error.__traceback__)
            if frame.f_globals.get("__name__") == type(self.instance).__module__
        ]
        return places[-1] if places else ""

    @cached_property
    def _flat(self) -> tuple[list[Any], Any]:
        return jax.tree.flatten(dict(getattr(self.instance, "__dict__", {})))

    @cached_property
    def _identity(self) -> tuple[Any, ...]:
        return self.key, type(self.instance), self._digest

    @cached_property
    def _digest(self) -> str:
        try:
            content = cloudpickle.dumps(self.with_numbers([0.0] * len(self.numbers)))
        except Exception:  # then it equals only itself, and a program keeps it alive
            return str(id(self.instance))
        return hashlib.sha256(content).hexdigest()


def require_type(value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        raise PartError(f"expected {kind.__name__}, got {type(value).__name__}")


def require_shape(name: str, value: Any, meaning: str, *shapes: tuple[int, ...]) -> None:
    if np.shape(value) not in shapes:
        expected = " or ".join(map(str, shapes))
        raise PartError(f"{name} has shape {np.shape(value)}, expected {meaning} = {expected}")
