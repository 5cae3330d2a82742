"""A user's own modules, packed on the driver and made importable on a node that lacks them."""

import ast
import hashlib
import importlib.util
import os
import site
import sys
import sysconfig
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from rakempc.platform.errors import Refusal

MAX_BYTES = 64 * 2**20
_OURS = __name__.partition(".")[0]


@dataclass(frozen=True)
class Sources:
    """Files by their place below a folder of the driver's import path."""

    root: str
    files: dict[str, bytes]

    def make_importable(self, store: Path) -> None:
        """A node with the very same files uses those, and so finds whatever lies beside them."""
        root = Path(self.root)
        if not self._lie_in(root):
            digest = hashlib.sha256()
            for name, content in sorted(self.files.items()):
                digest.update(os.fsencode(name) + hashlib.sha256(content).digest())
            try:
                root = self._unpacked(store / digest.hexdigest())
            except OSError:
                root = self._unpacked(Path(tempfile.mkdtemp(prefix="rakempc-")))
        # In front, because the driver's version is the one that was asked for.
        sys.path.insert(0, str(root))

    def _lie_in(self, root: Path) -> bool:
        with suppress(OSError):
            return all((root / name).read_bytes() == self.files[name] for name in self.files)
        return False

    def _unpacked(self, root: Path) -> Path:
        """Each file appears whole, as the actors of a node all do this at once."""
        for name, content in () if self._lie_in(root) else self.files.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=root, delete=False) as draft:
                draft.write(content)
            os.replace(draft.name, root / name)
        return root


def pack(modules: Iterable[str]) -> tuple[Sources, ...]:
    """The named modules and all that they import, unless installed. A package goes whole."""
    pending, seen, size = [name.partition(".")[0] for name in modules], {_OURS}, 0
    roots: dict[Path, dict[str, bytes]] = {}
    while pending:
        if (name := pending.pop()) in seen:
            continue
        seen.add(name)
        for place in _places(name):
            for path in _files(place):
                if (size := size + path.stat().st_size) > MAX_BYTES:
                    raise Refusal(f"{place} takes your modules past {MAX_BYTES >> 20} MiB")
                content = path.read_bytes()
                roots.setdefault(place.parent, {})[str(path.relative_to(place.parent))] = content
                names = _imports(content) if path.suffix == ".py" else ()
                pending += (name.partition(".")[0] for name in names)
    return tuple(Sources(str(root), files) for root, files in roots.items())


def files_behind(modules: Iterable[str]) -> dict[str, Path]:
    """The source files of these dotted names and of all that they import, unless installed, by
    their places below the import path. Of a package, only the modules that are imported."""
    pending, seen, found = list(modules), set[str](), {}
    while pending:
        if (name := pending.pop()) in seen or name.partition(".")[0] == _OURS:
            continue
        seen.add(name)
        parts = name.split(".")
        pending += [".".join(parts[:-1])] * (len(parts) > 1)
        for root in (place.parent for place in _places(parts[0])):
            for path in (root.joinpath(*parts, "__init__.py"), root / f"{'/'.join(parts)}.py"):
                if os.path.isfile(path):
                    found[(place := path.relative_to(root)).as_posix()] = path
                    pending += _imports(path.read_bytes(), place.parts[:-1])
    return found


def _places(name: str) -> list[Path]:
    """The file or the folders of a top-level module that is neither Python's nor installed."""
    try:
        spec = None if name in sys.stdlib_module_names else importlib.util.find_spec(name)
    except (ImportError, ValueError):
        spec = None
    if spec is None:
        return []
    found = spec.submodule_search_locations or [spec.origin or ""] * spec.has_location
    installed = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]
    places = [Path(place).absolute() for place in found]
    return [place for place in places if not any(map(place.is_relative_to, installed))]


def _files(place: Path) -> Iterator[Path]:
    if place.is_file():
        yield place
    for folder, below, names in os.walk(place, followlinks=True):
        below[:] = (name for name in below if name != "__pycache__" and not name.startswith("."))
        paths = (Path(folder, name) for name in names if not name.startswith("."))
        yield from filter(Path.is_file, paths)


def _imports(source: bytes, package: Sequence[str] = ()) -> Iterator[str]:
    """Dotted names, also from inside functions, which the driver may never have run."""
    with suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.level <= len(package):
                above = package[: len(package) + 1 - node.level] if node.level else ()
                home = [*above, *filter(None, [node.module])]
                yield from (".".join([*home, alias.name]) for alias in node.names)
