"""Reads a run folder, a few columns at a time."""

import hashlib
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import fs

from rakempc import domains
from rakempc.experiments.config.groups import nearest
from rakempc.experiments.config.points import BENCHMARK_KEYS
from rakempc.experiments.data import schemas
from rakempc.experiments.data.manifest import metrics_of, read_manifest
from rakempc.experiments.data.suffixes import names_a_folder
from rakempc.platform.errors import Refusal, StorageError
from rakempc.platform.folder import Folder, folder_and_name
from rakempc.platform.store import RECORDINGS, TIMINGS, Store


class Run:
    ambiguous: Sequence[str] = ()  # metrics of the user's on which its members do not agree

    def __init__(self, location: str | Path) -> None:
        self.store = Store(location)
        if (manifest := read_manifest(self.store)) is None:
            exists = self.store.folder.kind() == fs.FileType.Directory
            state = "is empty" if exists else "does not exist"
            raise Refusal(f"{self} {state}: no run was written there")
        self.manifest = manifest
        self.points: dict[str, dict[str, Any]] = manifest["points"]
        self.swept: dict[str, str] = manifest["columns"]
        self.domain = domains.named(manifest.get("domain"))
        self.columns, self.metrics = schemas.Columns.of(manifest), metrics_of(manifest)

    def __str__(self) -> str:
        return str(self.store.folder)

    @property
    def members(self) -> dict[str, "Run"]:
        """The folders that it reads, by what is added to the names of their points."""
        return {"": self}

    def source_of(self, point: str) -> tuple["Run", str]:
        """The folder that holds a point, and its name there."""
        return self, point

    def tag_of(self, point: str) -> str:
        return point.removeprefix(self.source_of(point)[1])

    def short(self, point: str) -> str:
        """Without its env."""
        return point.removeprefix(f"{self.points[point]['config']['env']['name']}-")

    @property
    def planned(self) -> int:
        return sum(stop - start for entry in self.points.values() for start, stop in entry["seeds"])

    @property
    def finished(self) -> int:
        return len(self.episodes(["seed"]))

    @property
    def errors(self) -> int:
        return len(self.episodes(["seed"], pc.field("error").is_valid()))

    def has(self, metric: str) -> bool:
        """False if all that ran did so under a version that did not have the metric."""
        own = self.metrics[metric]
        if own.function or own.any_of:
            return True
        ran = self.episodes([own.column], pc.field("error").is_null())[own.column]
        return not len(ran) or ran.null_count < len(ran)

    @property
    def oracle_notice(self) -> str | None:
        """A sentence, if the truth was told to some point's predictor."""
        if "oracle" not in self.domain.episodes.names:
            return None
        told = self.episodes(["point"], pc.field("oracle"))["point"].unique().to_pylist()
        meaning = "told the truth, so a bound on what prediction could gain and no real policy"
        return f"Oracle, {meaning}: {', '.join(sorted(told))}." if told else None

    @property
    def is_benchmark(self) -> bool:
        return bool(set(BENCHMARK_KEYS) & set(self.swept) or self.store.files(TIMINGS))

    def entry(self, point: str) -> dict[str, Any]:
        if point not in self.points:
            similar = nearest(point, self.points)
            raise Refusal(f"{self} has no point {point!r}; did you mean {similar}?")
        return self.points[point]

    def row_of(self, point: str, seed: int) -> dict[str, Any] | None:
        """Of `episodes/`. None if it has not run yet."""
        entry = self.entry(point)
        if not any(start <= seed < stop for start, stop in entry["seeds"]):
            ranges = ", ".join(f"{start} to {stop - 1}" for start, stop in entry["seeds"])
            raise Refusal(f"point {point} has no seed {seed}; it has {ranges}")
        return next(iter(self.episodes(where=is_episode(point, seed)).to_pylist()), None)

    def study_of(self, point: str) -> str:
        """The study that a point is a trial of, or nothing."""
        studies = self.manifest.get("tuning", {}).get("trials") or self.manifest.get(
            "trials_of", ()
        )
        return study if (study := point.rpartition("-trial")[0]) in studies else ""

    def episodes(self, columns: Sequence[str] | None = None, where: Any = None) -> pa.Table:
        """`where` is a pyarrow.compute expression."""
        added = self.domain.added_columns()
        return self.store.read("episodes", self.columns.episodes, columns, where, added)

    def steps(self, columns: Sequence[str] | None = None, where: Any = None) -> pa.Table:
        return self.store.read("steps", self.columns.steps, columns, where)

    def recordings(self, columns: Sequence[str] | None = None, where: Any = None) -> pa.Table:
        return self.store.read(RECORDINGS, self.domain.recordings, columns, where)

    def timings(self) -> pa.Table:
        """A row for each timed round of a benchmark."""
        return self.store.read(TIMINGS, schemas.TIMINGS)

    def save(self, name: str, content: bytes, output: str | Path | None) -> str:
        """Write a file at `output`, or under `name` if that is a folder or None. Return where."""
        folder = self.store.folder
        if output is not None:
            folder, name = (
                (Folder(output), name) if names_a_folder(output) else folder_and_name(output)
            )
        try:
            folder.make()
            folder.write(name, content)
        except StorageError as error:
            raise StorageError(f"{error}; choose another place with -o") from None
        return folder.shown(name)


def is_episode(point: str, seed: int) -> pc.Expression:
    return (pc.field("point") == point) & (pc.field("seed") == seed)


def file_name(point: str) -> str:
    """A point's name holds a user's text, which must not lead out of a folder."""
    name = re.sub(r"[^\w.=-]+", "_", point)
    is_same = name == point and len(name.encode()) <= 150 and not name.startswith(".")
    digest = hashlib.sha256(point.encode()).hexdigest()[:6]
    return name if is_same else f"{name.lstrip('.')[:60]}-{digest}"


def as_run(run: Run | str | Path) -> Run:
    return run if isinstance(run, Run) else Run(run)


def grouped(table: pa.Table, keys: list[str]) -> dict[tuple[Any, ...], pa.Table]:
    """The rows of each distinct value of the keys."""
    index = pa.array(np.arange(len(table)))
    groups = (
        table.select(keys)
        .append_column("_row", index)
        .group_by(keys, use_threads=False)
        .aggregate([("_row", "list")])
    )
    table = table.combine_chunks()
    labels = zip(*(groups[key].to_pylist() for key in keys), strict=True)
    return {
        label: table.take(rows.values)
        for label, rows in zip(labels, groups["_row_list"], strict=True)
    }
