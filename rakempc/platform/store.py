"""A run folder: a manifest, and the datasets `episodes` and `steps`.

An episode exists once its row does. Its steps are written first, and the row names their file in
`part`, so a crash in between leaves only a file that nothing names, which the next writer deletes.
"""

import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.parquet as pq
from pyarrow import fs

from rakempc.platform.errors import Refusal
from rakempc.platform.folder import Folder
from rakempc.platform.lock import LOCK

FORMAT_VERSION = 1
MANIFEST = "_manifest.json"
DATASETS = ("episodes", "steps")
RECORDINGS = "recordings"  # of some episodes, to be looked at
NAMED_BY = {"steps": "part", RECORDINGS: "recording"}  # the column of `episodes` with the file
TIMINGS = "timings"  # which only a benchmark has
PILOT = "pilot"  # the episodes from which importance sampling learned
_MARK = b"PAR1"  # with which a Parquet file ends


class Store:
    def __init__(self, location: str | Path) -> None:
        self.folder = Folder(location)
        self._torn: dict[str, list[str]] = {}

    def manifest(self) -> dict[str, Any] | None:
        """None for a folder that is missing or empty. Anything else that is no run is refused."""
        try:
            if self.folder.kind() == fs.FileType.File:
                raise Refusal(f"{self.folder} is a file, not a run folder")
            content = (
                self.folder.read(MANIFEST) if self.folder.kind() == fs.FileType.Directory else None
            )
            strays = [n for n in self.folder.names() if n != LOCK and not n.startswith(".")]
        except OSError as error:
            raise Refusal(f"cannot read {self.folder}: {error}") from None
        if content is None or (not content and strays == [MANIFEST]):  # its first write broke off
            if strays and content is None:
                raise Refusal(
                    f"{self.folder} is not a rakempc run: it holds {strays[0]} but no {MANIFEST}"
                )
            return None
        try:
            manifest = json.loads(content)
        except ValueError as error:
            raise Refusal(f"{self.folder} has a damaged {MANIFEST}: {error}") from None
        version = manifest.get("format_version") if isinstance(manifest, dict) else None
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise Refusal(
                f"{self.folder} has the newer format {version}, and this rakempc reads up to "
                f"format {FORMAT_VERSION}: upgrade rakempc"
            )
        if version != FORMAT_VERSION or not isinstance(manifest.get("points"), dict):
            raise Refusal(
                f"{self.folder} is not a rakempc run: its {MANIFEST} is some other program's"
            )
        return manifest

    def write_manifest(self, manifest: dict[str, Any]) -> None:
        content = {**manifest, "format_version": FORMAT_VERSION}
        self.folder.write(MANIFEST, json.dumps(content, indent=1).encode())
        for name in DATASETS:
            self.folder.make(name)

    def files(self, dataset: str) -> list[str]:
        """Without those that are known to be torn."""
        names = set(self.folder.names(dataset)) - set(self._torn.get(dataset, ()))
        return sorted(name for name in names if not name.startswith((".", "_")))

    def torn(self, dataset: str) -> list[str]:
        """The parts that end too early. Version 0.1.0 could leave them on an object store."""

        def is_whole(name: str) -> bool:
            path = self.folder.path(f"{dataset}/{name}")
            try:
                with self.folder.system.open_input_file(path) as file:
                    end = file.size() - len(_MARK)
                    return end > len(_MARK) and file.read_at(len(_MARK), end) == _MARK
            except OSError:  # reading it will say why
                return True

        self._torn[dataset] = []
        parts = [name for name in self.files(dataset) if name.endswith(".parquet")]
        with ThreadPoolExecutor(1 if self.folder.is_local else 16) as threads:
            whole = list(threads.map(is_whole, parts))
        self._torn[dataset] = [name for name, fine in zip(parts, whole, strict=True) if not fine]
        return self._torn[dataset]

    def set_aside(self, torn: Mapping[str, list[str]]) -> None:
        """Forget the episodes whose steps are torn, and hide torn files from every reader."""

        def without_theirs(episodes: pa.Table) -> pa.Table:
            lost = pc.is_in(episodes["part"], pa.array(torn["steps"]))
            return episodes.filter(pc.invert(lost)) if pc.any(lost).as_py() else episodes

        if torn["steps"]:
            self.rewrite("episodes", without_theirs)
        for dataset, names in torn.items():
            for name in names:
                self.folder.rename(f"{dataset}/{name}", f"{dataset}/_{name}.torn")

    def read(
        self,
        dataset: str,
        schema: pa.Schema,
        columns: Sequence[str] | None = None,
        where: Any = None,
        computed: Mapping[str, Any] | None = None,
    ) -> pa.Table:
        """`computed` holds expressions that stand in for some of the stored columns."""
        names = schema.names if columns is None else columns
        wanted = {name: (computed or {}).get(name, pc.field(name)) for name in names}
        paths = [self.folder.path(f"{dataset}/{name}") for name in self.files(dataset)]
        try:
            return self._scan(paths, schema, wanted, where)
        except (pa.ArrowInvalid, OSError) as error:
            if self._torn.get(dataset, []) != (torn := self.torn(dataset)) and torn:
                warnings.warn(
                    f"{dataset}/{torn[0]} in {self.folder} was cut short and is left out; "
                    "rerun the run's command to mend it",
                    stacklevel=1,
                )
                return self.read(dataset, schema, columns, where, computed)
            raise Refusal(f"cannot read {dataset}/ in {self.folder}: {error}") from None

    def read_part(self, dataset: str, name: str, schema: pa.Schema, where: Any) -> pa.Table:
        """From the one file that an episode's row names."""
        try:
            if Path(name).name != name:
                raise OSError("it is not the name of a file")
            path = self.folder.path(f"{dataset}/{name}")
            return self._scan([path], schema, None, where)
        except (pa.ArrowException, OSError) as error:
            cause = "it is missing" if isinstance(error, FileNotFoundError) else error
            raise Refusal(f"cannot read {dataset}/{name} in {self.folder}: {cause}") from None

    def table_in(self, dataset: str, name: str) -> pa.Table:
        """One file as it is."""
        return self._opened(partial(pq.read_table, partitioning=None), dataset, name)

    def sweep_up(self) -> None:
        """Delete what an interrupted writer left: drafts, and files that no episode names."""
        rows = self.read("episodes", pa.schema(dict.fromkeys(NAMED_BY.values(), pa.string())))
        named = {key: set(rows[column].unique().to_pylist()) for key, column in NAMED_BY.items()}
        for dataset in ("", *DATASETS, RECORDINGS, TIMINGS, PILOT):
            for name in self.folder.names(dataset):
                orphan = name.startswith("part-") and name not in named.get(dataset, [name])
                if orphan or (name.startswith(".") and name.endswith(".tmp")):
                    self.folder.delete(f"{dataset}/{name}".lstrip("/"))

    def rewrite(
        self, dataset: str, change: Callable[[pa.Table], pa.Table], unless: pa.Schema | None = None
    ) -> None:
        """Each file, `unless` it has those columns already."""
        for name in self.files(dataset):
            if unless and self._opened(pq.read_schema, dataset, name).equals(unless):
                continue
            table = self.table_in(dataset, name)
            if (changed := change(table)) is not table:
                self.folder.write_table(f"{dataset}/{name}", changed)

    def _opened(self, read: Callable[..., Any], dataset: str, name: str) -> Any:
        path = self.folder.path(f"{dataset}/{name}")
        return self.folder.patiently(lambda: read(path, filesystem=self.folder.system))

    def _scan(self, paths: list[str], schema: pa.Schema, columns: Any, where: Any) -> pa.Table:
        files = partial(ds.dataset, paths, schema, "parquet", self.folder.system)
        return self.folder.patiently(lambda: files().to_table(columns, where))
