"""Reads a YAML file that a person wrote, such as an experiment or a story, or says why not."""

import itertools
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import chardet
import yaml

MAX_FILE_BYTES = 2**20
_MAX_FILE_VALUES = 200_000
_ENCODINGS = [
    *("utf-8", "utf-8-sig", "cp1252"),
    *(f"utf-{bits}{order}" for bits in (16, 32) for order in ("", "-le", "-be")),
]
# Web pages and word processors put these where YAML needs spaces: to indent, and after - and :
_SPACES = " \u00a0\u2000-\u200a\u202f\u3000"
_BEFORE_VALUE = re.compile(rf"^[-{_SPACES}]*(?:[\w./ ]+:[{_SPACES}]+)?", re.MULTILINE)


class DocumentError(ValueError):
    pass


class _Loader(yaml.SafeLoader):
    """Refuses a key that stands twice, and reads 010, 1:30, no and dates as the text they are."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key.value, str) and key.value in seen:
                raise DocumentError(f"line {key.start_mark.line + 1}: {key.value} is given twice")
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)

    def construct_plain(self, node: Any) -> Any:
        text = str(node.value)
        if text.lower() in ("true", "false"):
            return text.lower() == "true"
        if re.fullmatch(r"[-+]?(0|[1-9][0-9_]*)", text):
            return int(text)
        return (
            self.construct_yaml_float(node)
            if node.tag.endswith("float") and ":" not in text
            else text
        )


for _tag in ("bool", "int", "float", "timestamp"):
    _Loader.add_constructor(f"tag:yaml.org,2002:{_tag}", _Loader.construct_plain)
for _tag in ("binary", "set"):  # a manifest could not hold them
    _Loader.add_constructor(f"tag:yaml.org,2002:{_tag}", _Loader.construct_undefined)
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
)


def read_document(path: Path, example: str = "env: cut_in") -> dict[Any, Any]:
    text = ""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
        if len(content) > MAX_FILE_BYTES:
            raise DocumentError(f"is larger than the limit of {MAX_FILE_BYTES >> 20} MiB")
        text = _as_yaml(content)
        documents = [d for d in yaml.load_all(text, _Loader) if d is not None]
        if len(documents) != 1 or not isinstance(documents[0], dict):
            raise DocumentError(f"must hold one mapping of keys to values, such as `{example}`")
        if any(itertools.islice(_values(documents[0]), _MAX_FILE_VALUES, None)):
            raise DocumentError(f"expands to more than the limit of {_MAX_FILE_VALUES} values")
        return documents[0]
    except OSError as error:
        cause = f"cannot be read: {error.strerror}"
    except (UnicodeError, LookupError):
        cause = "is not UTF-8, UTF-16 or Windows-1252; save it as UTF-8"
    except RecursionError:
        cause = "is nested too deeply, or refers to itself"
    except (yaml.YAMLError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        cause = (
            f"line {mark.line + 1}: {getattr(error, 'problem', '')}"
            if mark
            else str(error).splitlines()[0]
        )
        if mark and text[mark.index : mark.index + 1] == "\t":
            cause = f"line {mark.line + 1}: has a tab, where YAML allows only spaces"
    raise DocumentError(f"{path}: {cause}")


def key_lines(path: Path) -> dict[str, int]:
    """Of a file that `read_document` has read: the line of each key, as in `a.b[0].c`."""

    def lines(node: Any, above: str) -> Iterator[tuple[str, int]]:
        for k, part in enumerate(node.value if isinstance(node.value, list) else ()):
            if isinstance(part, tuple):
                first, value = part
                key = f"{above}.{' '.join(str(first.value).split())}"
            else:
                first, value, key = part, part, f"{above}[{k}]"
            yield key[1:], first.start_mark.line + 1
            yield from lines(value, key)

    roots = yaml.compose_all(_as_yaml(path.read_bytes()), _Loader)
    return dict(pair for root in roots for pair in lines(root, ""))


def _as_yaml(content: bytes) -> str:
    return _BEFORE_VALUE.sub(lambda lead: re.sub(f"[{_SPACES}]", " ", lead[0]), decoded(content))


def decoded(content: bytes, errors: str = "strict", sample: int = sys.maxsize) -> str:
    """The encoding is told from the first `sample` bytes."""
    found = chardet.detect(content, max_bytes=sample, include_encodings=_ENCODINGS)
    return content.decode(str(found["encoding"]), errors)


def _values(value: Any) -> Iterator[bool]:
    """Counts lazily, as aliases can make a small file stand for a huge one."""
    yield True
    if isinstance(value, dict | list):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _values(part)
