"""The pages' templates, by their paths in the package."""

import base64
import json
import zlib
from typing import Any

import jinja2


def templates() -> jinja2.Environment:
    """What a user wrote is escaped, and in a script it is JSON without a `<`."""
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("rakempc", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    pages.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return pages


def packed(data: Any) -> str:
    """Short, and safe within a page. `unpacked` in elements.js reads it."""
    text = json.dumps(data, separators=(",", ":"))
    return base64.b64encode(zlib.compress(text.encode(), 4)).decode()
