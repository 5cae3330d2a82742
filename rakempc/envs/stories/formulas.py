"""The numbers of a story file: constants, ranges, and arithmetic on them and on earlier numbers."""

import ast
import difflib
import math
import operator
from collections.abc import Callable, Collection, Mapping
from statistics import NormalDist
from typing import Any

from rakempc.envs.stories.script import StoryError, Uniform

Formula = Callable[[Uniform, Mapping[str, float]], float]
OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: lambda a, b: a / b if b else math.nan,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS: dict[tuple[str, int], Any] = {("min", 2): min, ("max", 2): max, ("abs", 1): abs}
_LONGEST = 200
_NORMAL, _MOST_DEVIATIONS = NormalDist(), 4.0


def formula_of(key: str, value: Any, names: Collection[str]) -> Formula:
    """`names` are those that it may use. Nothing in it is ever run as Python."""
    if isinstance(value, list) and len(value) == 2:
        if (
            all(type(end) in (int, float) for end in value)
            and -1e300 < value[0] <= value[1] < 1e300
        ):
            low, high = map(float, value)  # most ranges are such, and need no check when drawn
            return lambda u, known: u(low, high)
        return _range(key, *(formula_of(key, end, names) for end in value))
    expected = (
        "a number, a range such as [1, 2], or a formula with + - * /, uniform(low, high) "
        "and normal(mean, deviation)"
    )
    return parsed(key, value, expected, lambda node: compiled(key, node, names))


def parsed(key: str, value: Any, expected: str, translate: Callable[[ast.expr], Any]) -> Any:
    """`translate` raises a SyntaxError for what it does not know."""
    if isinstance(value, str | int | float) and len(text := plain_spaces(value)) <= _LONGEST:
        try:
            return translate(ast.parse(text, mode="eval").body)
        except StoryError:
            raise
        except (SyntaxError, ValueError, OverflowError):
            pass
    raise StoryError(f"{key}: expected {expected}, got {str(value)[:60]!r}")


def plain_spaces(text: object) -> str:
    return " ".join(str(text).split())


def suggestion(word: object, valid: Collection[str]) -> str:
    nearest = difflib.get_close_matches(str(word).lower(), valid, 1, 0)
    return f"did you mean {nearest[0]}?" if nearest else "there are none"


def compiled(key: str, node: ast.expr, names: Collection[str]) -> Formula:
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            number = float(value)
            return lambda u, known: number
        case ast.Name() | ast.Attribute():
            if (name := ast.unparse(node)) not in names:
                raise StoryError(f"{key}: {name} is not defined above; {suggestion(name, names)}")
            return lambda u, known: known[name]
        case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
            apply, inner = OPERATORS[type(op)], compiled(key, operand, names)
            return lambda u, known: apply(inner(u, known))
        case ast.BinOp(left, op, right) if type(op) in OPERATORS:
            apply = OPERATORS[type(op)]
            first, second = compiled(key, left, names), compiled(key, right, names)
            return lambda u, known: apply(first(u, known), second(u, known))
        case ast.Call(ast.Name("uniform"), [low, high], []):
            return _range(key, compiled(key, low, names), compiled(key, high, names))
        case ast.Call(ast.Name("normal"), arguments, []) if len(arguments) in (2, 4):
            return _normal(key, [compiled(key, argument, names) for argument in arguments])
        case ast.Call(ast.Name(name), arguments, []) if (name, len(arguments)) in _FUNCTIONS:
            apply = _FUNCTIONS[name, len(arguments)]
            parts = [compiled(key, argument, names) for argument in arguments]
            return lambda u, known: apply(*(part(u, known) for part in parts))
    raise SyntaxError


def _normal(key: str, arguments: list[Formula]) -> Formula:
    """It is cut off, so that a story can be tried at its ends before it is played."""

    def drawn(u: Uniform, known: Mapping[str, float]) -> float:
        mean, deviation, *ends = (argument(u, known) for argument in arguments)
        if not 0 <= deviation < math.inf:
            raise StoryError(f"{key}: a standard deviation cannot be {deviation:g}")
        reach = _MOST_DEVIATIONS * deviation
        low, high = ends or (mean - reach, mean + reach)
        low, high = max(low, mean - reach), min(high, mean + reach)
        if not low <= high:
            raise StoryError(
                f"{key}: normal({mean:g}, {deviation:g}) has next to no values within {ends}"
            )
        shares = (_NORMAL.cdf((end - mean) / (deviation or 1)) for end in (low, high))
        return min(max(mean + deviation * _NORMAL.inv_cdf(u(*shares)), low), high)

    return drawn


def _range(key: str, low: Formula, high: Formula) -> Formula:
    def drawn(u: Uniform, known: Mapping[str, float]) -> float:
        least, most = low(u, known), high(u, known)
        if not 0 <= most - least < math.inf:
            raise StoryError(f"{key}: a range must go from low to high, got {[least, most]}")
        return u(least, most)

    return drawn
