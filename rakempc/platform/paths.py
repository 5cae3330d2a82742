"""Places as users write them."""

import os
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote


def is_uri(location: str) -> bool:
    return bool(re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", location))


def without_secrets(text: str) -> str:
    """Each URI in it loses its user and password, which may hold anything but a space, and the
    values of such parameters as a token."""
    text = re.sub(r"(?<=://)([^\s/:@]*:\S*|[^\s/@]*)@", "", text)
    return re.sub(r"(?i)([?&]\w*(secret|token|password|key|sig)\w*=)[^&\s]*", r"\1...", text)


def with_quoted_secret(uri: str) -> str:
    """A secret key often holds a `/`, which would end the URI's authority."""
    found = re.fullmatch(r"(s3://[^/:@]*:)(.*?)(@[a-z0-9][a-z0-9.-]+(?:[/?].*)?)", uri)
    return f"{found[1]}{quote(found[2], safe='%')}{found[3]}" if found else uri


def absolute_path(location: str | Path) -> Path:
    """A leading `~name` that is nobody's home stays as it is, as in a shell."""
    return Path(os.path.expanduser(location)).absolute()


@contextmanager
def importing_from(folders: Iterable[Path]) -> Iterator[None]:
    added = [folder for folder in dict.fromkeys(map(str, folders)) if folder not in sys.path]
    sys.path.extend(added)
    try:
        yield
    finally:
        sys.path[:] = [folder for folder in sys.path if folder not in added]
