"""The format that an output's name asks for. It is written as that, or refused."""

import mimetypes
from collections.abc import Sequence
from pathlib import Path

from pyarrow import fs

from rakempc.platform.errors import Refusal
from rakempc.platform.folder import Folder, folder_and_name

_OTHER_SPELLINGS = {"htm": "html", "latex": "tex"}
# Python's own table, without the machine's. Its shortest suffixes are as often parts of a name.
_FORMATS = {suffix[1:] for suffix in mimetypes.MimeTypes().types_map[True] if len(suffix) > 3} | {
    *("md", "ps", "gz", "xz", "7z", "js", "py", "h5", "bz2", "rst", "typ", "yaml", "yml", "toml"),
    *("docx", "xlsx", "pptx", "odt", "ods", "odp", "epub", "ipynb", "parquet", "arrow", "feather"),
    *("npy", "npz", "pkl", "pt", "onnx", "mat", "jsonl", "webp", "apng", "svgz", "pgf", "tikz"),
    *("emf", "wmf", "mkv", "m4v", "wmv", "flv", "ogv", "ogg"),
}


def format_of(output: str | Path | None, formats: Sequence[str], what: str) -> str:
    """One of `formats`: the first, unless the name claims another. `what` is being written."""
    if output is None or names_a_folder(output):
        return formats[0]
    _, dot, suffix = folder_and_name(output)[1].lower().rpartition(".")
    suffix = _OTHER_SPELLINGS.get(suffix, suffix) * bool(dot)
    if suffix in formats:
        return suffix
    if suffix in _FORMATS:
        known = ", ".join(f".{name}" for name in formats)
        raise Refusal(f"-o: {what} cannot be written as .{suffix}, only as {known}")
    return formats[0]


def names_a_folder(output: str | Path) -> bool:
    return str(output).endswith("/") or Folder(output).kind() == fs.FileType.Directory
