"""The `when` of a phase: a comparison of times, places and speeds as they are at each step.

Whatever in it cannot change, such as `uniform(1, 3)` or a truth, is drawn once with the episode.
"""

import ast
import math
import operator
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from rakempc.envs.scene import Array
from rakempc.envs.stories import formulas
from rakempc.envs.stories.script import Odds, StoryError, Uniform
from rakempc.envs.stories.sections import value_of

# It is asked for a user's quantity, or with no user for a clock.
Lookup = Callable[[str | None, str], Array]
_Term = Callable[[Lookup, Array], Array]  # the second holds the constants, a row for each
QUANTITIES, CLOCKS = ("x", "y", "speed", "phase"), ("time", "since")
_ARITHMETIC: dict[type, Any] = formulas.OPERATORS | {ast.Div: np.divide}
_FUNCTIONS: dict[tuple[str, int], Any] = {
    ("min", 2): np.minimum,
    ("max", 2): np.maximum,
    ("abs", 1): abs,
}
_COMPARISONS: dict[type, Any] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_EXPECTED = "a condition such as `time > 2 and self.x - ego.x < 20`"


class Condition:
    def __init__(
        self, key: str, text: Any, names: Collection[str], users: Collection[str], odds: Odds
    ) -> None:
        self.key, self.names, self.odds = key, names, odds
        self.users = {"ego", "self", *users}
        self.constants: list[Callable[[Uniform, Mapping[str, Any], Mapping[str, float]], Any]] = []
        self.term: _Term = formulas.parsed(key, text, _EXPECTED, self._test)

    def drawn(
        self, u: Uniform, truth: Mapping[str, Any], known: Mapping[str, float]
    ) -> list[float]:
        found = [float(constant(u, truth, known)) for constant in self.constants]
        if not math.isfinite(sum(found)):
            raise StoryError(f"{self.key}: a part of it can be {sum(found)}")
        return found

    def holds(self, lookup: Lookup, constants: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):  # as of a gap over a speed of zero
            return self.term(lookup, constants)

    def _test(self, node: ast.expr) -> _Term:
        match node:
            case ast.BoolOp(op, values):
                join = np.logical_and if isinstance(op, ast.And) else np.logical_or
                parts = [self._test(value) for value in values]
                return lambda *now: reduce(join, (part(*now) for part in parts))
            case ast.UnaryOp(ast.Not(), operand):
                return _applied(np.logical_not, self._test(operand))
            case ast.Name(truth):
                return self._truth(truth, "true")
            case ast.Compare(ast.Name(truth), [ast.Is() | ast.IsNot() as op], [value]):
                holds = self._truth(truth, ast.unparse(value).strip("'"))
                return holds if isinstance(op, ast.Is) else _applied(np.logical_not, holds)
            case ast.Compare(left, ops, rest) if all(type(op) in _COMPARISONS for op in ops):
                pairs = pairwise([self._number(side) for side in (left, *rest)])
                tests = [
                    _applied(_COMPARISONS[type(op)], *pair)
                    for op, pair in zip(ops, pairs, strict=True)
                ]
                return lambda *now: reduce(np.logical_and, (test(*now) for test in tests))
        raise SyntaxError

    def _truth(self, name: str, text: str) -> _Term:
        value = value_of(self.key, name, text, self.odds)
        return _applied(np.bool_, self._constant(lambda u, truth, known: truth[name] == value))

    def _number(self, node: ast.expr) -> _Term:
        if not any(map(self._changes, ast.walk(node))):
            formula = formulas.compiled(self.key, node, self._known_names())
            return self._constant(lambda u, truth, known: formula(u, known))
        match node:
            case ast.Name(clock) if clock in self.names:
                raise StoryError(f"{self.key}: {clock} is a clock here, so rename numbers.{clock}")
            case ast.Name(clock):
                return lambda lookup, constants: lookup(None, clock)
            case ast.Attribute(ast.Name(user), quantity):
                return self._of_user(user, quantity)
            case ast.Call(ast.Name("gap"), [ast.Name(user)], []):
                return self._of_user(user, "gap")
            case ast.UnaryOp(op, operand) if type(op) in _ARITHMETIC:
                return _applied(_ARITHMETIC[type(op)], self._number(operand))
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                return _applied(_ARITHMETIC[type(op)], self._number(left), self._number(right))
            case ast.Call(ast.Name(name), parts, []) if (name, len(parts)) in _FUNCTIONS:
                return _applied(_FUNCTIONS[name, len(parts)], *map(self._number, parts))
        raise SyntaxError

    def _known_names(self) -> Collection[str]:
        """With those that change, so that a misspelling of one is told what it may have meant."""
        return {*self.names, *CLOCKS, *(f"{u}.{q}" for u in self.users for q in QUANTITIES)}

    def _changes(self, node: ast.AST) -> bool:
        match node:
            case ast.Name(name):
                return name in CLOCKS
            case ast.Attribute(ast.Name(), quantity):
                return quantity in QUANTITIES
        return isinstance(node, ast.Call) and ast.unparse(node.func) == "gap"

    def _of_user(self, user: str, quantity: str) -> _Term:
        if user not in self.users:
            hint = formulas.suggestion(user, self.users)
            raise StoryError(f"{self.key}: there is no single road user {user}; {hint}")
        if (user, quantity) in (("ego", "phase"), ("self", "gap")):
            raise StoryError(f"{self.key}: {user} has no {quantity} to ask for")
        return lambda lookup, constants: lookup(user, quantity)

    def _constant(self, draw: Any) -> _Term:
        row = len(self.constants)
        self.constants.append(draw)
        return lambda lookup, constants: constants[row]


def _applied(function: Any, *terms: _Term) -> _Term:
    return lambda *now: function(*(term(*now) for term in terms))
