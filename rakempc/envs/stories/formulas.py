"""The numbers of a story file: constants, ranges, and arithmetic on them and on earlier numbers."""

import ast
import difflib
import math
import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any

from rakempc.envs.stories.script import StoryError, Uniform

Formula = Callable[[Uniform, Mapping[str, float]], float]
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: lambda a, b: a / b if b else math.nan,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_LONGEST = 200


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
    if isinstance(value, str | int | float) and len(text := plain_spaces(value)) <= _LONGEST:
        try:
            return _compiled(key, ast.parse(text, mode="eval").body, names)
        except StoryError:
            raise
        except (SyntaxError, ValueError, OverflowError):
            pass
    raise StoryError(
        f"{key}: expected a number, a range such as [1, 2], or a formula with + - * / and "
        f"uniform(low, high), got {str(value)[:60]!r}"
    )


def plain_spaces(text: object) -> str:
    return " ".join(str(text).split())


def suggestion(word: object, valid: Collection[str]) -> str:
    nearest = difflib.get_close_matches(str(word).lower(), valid, 1, 0)
    return f"did you mean {nearest[0]}?" if nearest else "there are none"


def _compiled(key: str, node: ast.expr, names: Collection[str]) -> Formula:
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            number = float(value)
            return lambda u, known: number
        case ast.Name() | ast.Attribute():
            if (name := ast.unparse(node)) not in names:
                raise StoryError(f"{key}: {name} is not defined above; {suggestion(name, names)}")
            return lambda u, known: known[name]
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            apply, inner = _OPERATORS[type(op)], _compiled(key, operand, names)
            return lambda u, known: apply(inner(u, known))
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            apply = _OPERATORS[type(op)]
            first, second = _compiled(key, left, names), _compiled(key, right, names)
            return lambda u, known: apply(first(u, known), second(u, known))
        case ast.Call(ast.Name("uniform"), [low, high], []):
            return _range(key, _compiled(key, low, names), _compiled(key, high, names))
    raise SyntaxError


def _range(key: str, low: Formula, high: Formula) -> Formula:
    def drawn(u: Uniform, known: Mapping[str, float]) -> float:
        least, most = low(u, known), high(u, known)
        if not 0 <= most - least < math.inf:
            raise StoryError(f"{key}: a range must go from low to high, got {[least, most]}")
        return u(least, most)

    return drawn
