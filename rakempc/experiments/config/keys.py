"""Dotted keys: setting them through OmegaConf, which checks them, and looking them up."""

import dataclasses
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import reduce
from typing import Any

from omegaconf import DictConfig, OmegaConf, errors
from omegaconf import nodes as types

from rakempc.conf.schema import ADDED_TO_POLICY, CommonConfig
from rakempc.experiments.config.groups import GROUPS, nearest
from rakempc.platform.errors import Refusal

# A replaceable part of the controller, and what follows its key.
PART = re.compile(r"(policy\.(?:predictor|branching|vehicle|terms\.[^.]+))(?:\.(.+))?")
_ADDED = tuple(f"policy.{name}" for name in ADDED_TO_POLICY)
_WANTED: dict[type, str] = {
    types.IntegerNode: "a whole number",
    types.FloatNode: "a finite number",
    types.BooleanNode: "true or false",
    types.StringNode: "text",
    DictConfig: "a mapping of keys",
}


def assign(tree: Any, key: str, value: Any) -> None:
    if ".options." in key and _node(tree, key.partition(".options.")[0] + ".options") is not None:
        with refusing(key):
            OmegaConf.update(tree, key, value, merge=False)
        return
    if (node := _node(tree, key)) is None or key.partition(".")[0] == "sweep":
        raise unknown(tree, key)
    if isinstance(node, DictConfig) and value == {}:
        return
    try:
        if isinstance(node, DictConfig) and "${" not in str(value):
            raise ValueError
        OmegaConf.update(tree, key, _tidied(node, value), merge=False)
    except errors.GrammarParseError:
        raise Refusal(f"{key}: {value!r} has a broken ${{...}}; write \\${{ for the text") from None
    except (errors.OmegaConfBaseException, ValueError, OverflowError):
        wanted = _WANTED.get(type(node), "a list of finite numbers")
        raise Refusal(f"{key}: must be {wanted}, got {str(value)[:80]!r}") from None


def put(config: CommonConfig, key: str, value: Any) -> None:
    """Set a key of a finished config to a value that has been checked."""
    *path, last = key.split(".")
    _fields(reduce(lambda owner, name: _fields(owner)[name], path, config))[last] = value


def remove(tree: Any, key: str) -> None:
    """A key of the schema cannot go, and so gets the schema's default."""
    if _node(tree, key) is None:
        raise unknown(tree, key, "~")
    path, _, last = key.rpartition(".")
    owner = _node(tree, path) if path else tree
    if dataclasses.is_dataclass(schema := OmegaConf.get_type(owner)):
        owner[last] = getattr(schema(), last)
    else:
        del owner[last]


def unknown(tree: Any, key: str, sign: str = "") -> Refusal:
    plain: Any = OmegaConf.to_container(tree)
    keys = [name for name, _ in flattened(plain, keep_empty=True)]
    if key.startswith("tune.") and "tune" not in plain:
        return Refusal(f"{sign}{key}: is a key of `rakempc tune`, not of a run")
    parts = [part for name in keys if PART.fullmatch(part := name.rpartition(".")[0])]
    keys += parts if "." in key else [group for group in GROUPS if group in (*plain, "experiment")]
    is_the_envs = key.startswith("env.") or (key.partition(".")[0] in set(GROUPS) - set(plain))
    where = f" for env={plain['env']['name']}" if is_the_envs and "env" in plain else ""
    return Refusal(f"{sign}{key}: unknown key{where}; did you mean {nearest(key, keys)}?")


@contextmanager
def refusing(key: str = "") -> Iterator[None]:
    """OmegaConf's own complaint, in one line."""
    try:
        yield
    except errors.OmegaConfBaseException as error:
        cause = re.sub(
            r"^\w+ raised while resolving interpolation: ", "", str(error).splitlines()[0]
        )
        raise Refusal(f"{key or error.full_key}: {cause}") from None
    except RecursionError:
        raise Refusal(f"{key or 'an interpolation'}: refers to itself") from None


def escaped(value: Any) -> Any:
    """So that OmegaConf takes a `${` in it as text."""
    if isinstance(value, list):
        return list(map(escaped, value))
    if isinstance(value, dict):
        return {key: escaped(part) for key, part in value.items()}
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def lookup(config: CommonConfig | dict[str, Any], key: str) -> Any:
    """The value of a key, or the name of a group or a part, in a config or in its stored form.

    An option is also found without `options.` before it. None if there is no such key.
    """
    path, is_part = key.split("."), (part := PART.fullmatch(key)) and not part[2]
    if key.startswith(_ADDED) and lookup(config, "policy._target_"):
        return lookup(config, ".".join(["policy.options", *path[1:]]))
    value: Any = config
    for name in [*path, "name"] if key in GROUPS or is_part else path:
        fields = _fields(value)
        value = fields.get(name, _fields(fields.get("options")).get(name))
    return dataclasses.asdict(value) if hasattr(value, "__dataclass_fields__") else value


def flattened(
    mapping: dict[Any, Any], prefix: str = "", keep_empty: bool = False
) -> Iterator[tuple[str, Any]]:
    """Dotted keys and their values. Input keeps its empty mappings, whose keys may be misspelt."""
    for key, value in mapping.items():
        if isinstance(value, dict) and (value or not keep_empty):
            yield from flattened(value, f"{prefix}{key}.", keep_empty)
        else:
            yield f"{prefix}{key}", value


def _fields(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else getattr(value, "__dict__", {})


def _node(tree: Any, key: str) -> Any:
    """Unlike `OmegaConf.select`, it resolves nothing and tells a null from a missing key."""
    for name in key.split("."):
        is_mapping = isinstance(tree, DictConfig) and not tree._is_interpolation()
        tree = tree._get_node(name, validate_access=False) if is_mapping else None
    return tree


def _tidied(node: Any, value: Any) -> Any:
    """OmegaConf refuses 1e3 as a whole number, and takes 7 as true."""
    is_number = isinstance(node, types.BooleanNode) and str(value).lstrip("-").isdigit()
    if is_number or "\0" in str(value):
        raise ValueError
    with suppress(ValueError, TypeError):
        if isinstance(node, types.IntegerNode) and not str(value).lstrip("+-").isdigit():
            return int(number) if (number := float(str(value))).is_integer() else value
    return value
