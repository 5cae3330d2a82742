"""A local folder or any pyarrow.fs URI, with writes that appear whole or not at all."""

import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from rakempc.platform.errors import Refusal, StorageError
from rakempc.platform.paths import absolute_path, is_uri

_OBJECT_STORES = ("s3", "gcs", "abfs")


def folder_and_name(location: str | Path) -> tuple["Folder", str]:
    """Split the path or URI of a file."""
    if not is_uri(str(location)):
        return Folder(Path(location).parent), Path(location).name
    path, mark, query = str(location).partition("?")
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
        self.location = str(location)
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
        self._made: set[str] = set()

    def __str__(self) -> str:
        """The location without any credentials in it."""
        return re.sub(r"(?<=://)[^/@]*@", "", self.location)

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

    def kind(self) -> fs.FileType:
        return self.system.get_file_info(self.path("")).type

    def names(self, below: str = "") -> list[str]:
        selector = fs.FileSelector(self.path(below), allow_not_found=True)
        return sorted(info.base_name for info in self.system.get_file_info(selector))

    def read(self, name: str) -> bytes | None:
        try:
            with self.system.open_input_stream(self.path(name)) as file:
                return file.read()
        except FileNotFoundError:
            return None

    def make(self, name: str = "") -> None:
        """Only the first call for a name does anything: on an object store, it is a request."""
        if name not in self._made:
            with self._writing(name):
                self.system.create_dir(self.path(name))
            self._made.add(name)

    def delete(self, name: str) -> None:
        with self._writing(name), suppress(FileNotFoundError):
            self.system.delete_file(self.path(name))

    def write_table(self, name: str, table: pa.Table) -> None:
        self.write(name, as_parquet(table))

    def write(self, name: str, content: bytes | pa.Buffer) -> None:
        target = self.path(name)
        # Readers skip names that start with a dot. An object store needs the draft too: it
        # publishes a stream when that is closed, even by an interruption.
        draft = f"{os.path.dirname(target)}/.{secrets.token_hex(8)}.tmp"
        with self._writing(name):
            try:
                with (
                    open(draft, "wb")
                    if self.is_local
                    else self.system.open_output_stream(draft) as file
                ):
                    file.write(content)
                    file.flush()
                    if self.is_local:
                        os.fsync(file.fileno())
                self._move(draft, target)
            except BaseException:
                with suppress(OSError):
                    self.system.delete_file(draft)
                raise

    def rename(self, name: str, new_name: str) -> None:
        with self._writing(new_name):
            self._move(self.path(name), self.path(new_name))

    def _move(self, source: str, target: str) -> None:
        if self.system.type_name in _OBJECT_STORES:  # of which some cannot move
            self.system.copy_file(source, target)
            self.system.delete_file(source)
        else:
            self.system.move(source, target)

    @contextmanager
    def _writing(self, name: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else str(error)
            raise StorageError(f"cannot write {name or 'the folder'} in {self}: {cause}") from None
