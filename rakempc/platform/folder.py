"""A local folder or any pyarrow.fs URI, with writes that appear whole or not at all."""

import os
import re
import secrets
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from rakempc.platform.errors import Refusal, StorageError
from rakempc.platform.paths import absolute_path, is_uri, with_quoted_secret, without_secrets

_OBJECT_STORES = ("s3", "gcs", "abfs")
PATIENCE_SECONDS = 300.0  # with a store that is busy. Arrow itself gives up after 6
_BUSY = re.compile(
    r"SLOW_DOWN|THROTTLING|SERVICE_UNAVAILABLE|INTERNAL_FAILURE|status (429|50[0234])"
)
T = TypeVar("T")


def folder_and_name(location: str | Path) -> tuple["Folder", str]:
    """Split the path or URI of a file."""
    if not is_uri(str(location)):
        return Folder(Path(location).parent), Path(location).name
    path, mark, query = with_quoted_secret(str(location)).partition("?")
    parent, _, name = path.rpartition("/")
    return Folder(parent + mark + query), unquote(name)


class ParquetBuffer:
    """A Parquet file in memory, to which tables are added."""

    def __init__(self, schema: pa.Schema) -> None:
        floats = [field.name for field in schema if pa.types.is_floating(field.type)]
        labels = [name for name in schema.names if name not in floats]
        encodings = {"use_dictionary": labels, "use_byte_stream_split": floats}
        self.sink = pa.BufferOutputStream()
        # Naming the columns spares those within lists their statistics, by which nobody filters.
        self.writer = pq.ParquetWriter(
            self.sink, schema, compression="zstd", write_statistics=schema.names, **encodings
        )

    def add(self, table: pa.Table) -> None:
        self.writer.write_table(table)

    def finish(self) -> pa.Buffer:
        self.writer.close()
        return self.sink.getvalue()


def as_parquet(table: pa.Table) -> pa.Buffer:
    file = ParquetBuffer(table.schema)
    file.add(table)
    return file.finish()


class Folder:
    def __init__(self, location: str | Path) -> None:
        self.location = with_quoted_secret(str(location))
        if is_uri(self.location):
            try:
                self.system, self.root = fs.FileSystem.from_uri(self.location)
            except (ValueError, OSError) as error:
                raise Refusal(f"cannot open {self}: {error}") from None
        else:
            self.system = fs.LocalFileSystem()
            self.root = str(absolute_path(location))
        if re.search("[\\ud800-\\udfff]", self.root):  # bytes that Python could not decode
            raise Refusal(
                f"{self.root} is not UTF-8 in this locale, as Arrow needs: "
                "set PYTHONUTF8=1, or choose another folder"
            )
        self.is_local = self.system.type_name == "local"
        self.is_flat = self.system.type_name in _OBJECT_STORES  # its folders are only prefixes
        self._made: set[str] = set()

    def __str__(self) -> str:
        """The location without any credentials in it."""
        return without_secrets(self.location)

    @property
    def uri(self) -> str | None:
        """If it was given as one, by which any node can reach it."""
        return self.location if is_uri(self.location) else None

    def below(self, name: str) -> str:
        """The location of a folder inside it."""
        path, mark, query = self.location.partition("?") if self.uri else (self.location, "", "")
        return f"{path.rstrip('/')}/{name}{mark}{query}"

    def path(self, name: str) -> str:
        return f"{self.root.rstrip('/')}/{name}".rstrip("/") or "/"

    def shown(self, name: str) -> str:
        """A file's place as a user would write it."""
        scheme = "" if self.is_local else self.location.partition("://")[0] + "://"
        return scheme + self.path(name)

    def patiently(self, request: Callable[[], T]) -> T:
        """Repeats it while the store says that it is busy."""
        deadline, pause = time.monotonic() + PATIENCE_SECONDS, 1.0
        while True:
            try:
                return request()
            except OSError as error:
                if self.is_local or not _BUSY.search(str(error)) or time.monotonic() > deadline:
                    raise
            if pause == 1:
                print(f"{self} is busy; trying for up to {PATIENCE_SECONDS:g} s", file=sys.stderr)
            time.sleep(pause * (0.5 + secrets.randbelow(100) / 100))  # so that actors spread out
            pause = min(2 * pause, 8)

    def kind(self) -> fs.FileType:
        def ask() -> fs.FileType:
            return self.system.get_file_info(self.path("")).type

        if not self.is_flat:
            return ask()
        if self.names():
            return fs.FileType.Directory
        # Rights to `prefix/*` do not cover `prefix` itself.
        with suppress(OSError):
            return self.patiently(ask)
        return fs.FileType.NotFound

    def names(self, below: str = "") -> list[str]:
        selector = fs.FileSelector(self.path(below), allow_not_found=True)
        found = self.patiently(lambda: self.system.get_file_info(selector))
        return sorted(info.base_name for info in found)

    def read(self, name: str) -> bytes | None:
        def content() -> bytes:
            with self.system.open_input_stream(self.path(name)) as file:
                return file.read()

        try:
            return self.patiently(content)
        except OSError as error:
            # A store denies a missing file to one who may not list the whole bucket.
            below, _, own = name.rpartition("/")
            if isinstance(error, FileNotFoundError) or (
                self.is_flat and own not in self.names(below)
            ):
                return None
            raise

    def make(self, name: str = "") -> None:
        """An object store needs no folders, and making one asks for rights to all above it."""
        is_wanted = "allow_bucket_creation=true" in self.location.lower() and not name
        if name not in self._made and (is_wanted or not self.is_flat):
            with self._writing(name):
                self.patiently(lambda: self.system.create_dir(self.path(name)))
            self._made.add(name)

    def delete(self, name: str) -> None:
        with self._writing(name):
            self._delete(self.path(name))

    def write_table(self, name: str, table: pa.Table) -> None:
        self.write(name, as_parquet(table))

    def write(self, name: str, content: bytes | pa.Buffer) -> None:
        target = self.path(name)
        # Readers skip names that start with a dot. An object store needs the draft too: it
        # publishes a stream when that is closed, even by an interruption.
        draft = f"{os.path.dirname(target)}/.{secrets.token_hex(8)}.tmp"

        def put() -> None:
            with (
                open(draft, "wb")
                if self.is_local
                else self.system.open_output_stream(draft) as file
            ):
                file.write(content)
                file.flush()
                if self.is_local:
                    os.fsync(file.fileno())

        with self._writing(name):
            try:
                self.patiently(put)
                self._move(draft, target)
            except BaseException:
                with suppress(OSError):
                    self.system.delete_file(draft)
                raise

    def rename(self, name: str, new_name: str) -> None:
        with self._writing(new_name):
            self._move(self.path(name), self.path(new_name))

    def _delete(self, path: str) -> None:
        with suppress(FileNotFoundError):
            self.patiently(lambda: self.system.delete_file(path))

    def _move(self, source: str, target: str) -> None:
        if self.is_flat:  # some of them cannot move
            self.patiently(lambda: self.system.copy_file(source, target))
            self._delete(source)
        else:
            self.system.move(source, target)

    @contextmanager
    def _writing(self, name: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else str(error)
            raise StorageError(f"cannot write {name or 'the folder'} in {self}: {cause}") from None
