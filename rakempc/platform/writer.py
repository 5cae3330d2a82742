"""Adds results to a run folder, steps and recordings before the episodes that name them."""

import secrets
import time
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rakempc.platform.store import NAMED_BY, RECORDINGS, Store

# A table, a Parquet file of it, the name of one that is stored, or nothing.
Details: TypeAlias = pa.Table | pa.Buffer | str | None
_FLUSH_ROWS, _FLUSH_BYTES = 25_000, 2**24
_LONGEST_FLUSH_SECONDS = 30.0
_THREADS, _MOST_UNDER_WAY = 4, 32  # files, so that waiting for the disk holds up no actor


def new_part() -> str:
    return f"part-{time.time_ns():016x}-{secrets.token_hex(4)}.parquet"


class Writer:
    """Gathers results into few files: at once at first, later every half minute or 25,000 steps."""

    def __init__(self, store: Store, dataset: str = "episodes") -> None:
        self.dataset = dataset
        self.folder, self.interval, self.due = store.folder, 0.5, 0.0
        self.pending: list[tuple[pa.Table, list[Details]]] = []
        self.rows = self.held = 0
        self.threads = ThreadPoolExecutor(_THREADS)
        self.under_way: list[Future[None]] = []

    def add(self, episodes: pa.Table, steps: Details, recordings: Details = None) -> None:
        """The rows that the `recordings` are of have an empty text in the column that names it."""
        details = [
            self._stored(dataset, given) if isinstance(given, pa.Buffer) else given
            for dataset, given in zip(NAMED_BY, (steps, recordings), strict=True)
        ]
        self.pending.append((episodes, details))
        self.rows += len(steps if isinstance(steps, pa.Table) else episodes)
        self.held += recordings.nbytes if isinstance(recordings, pa.Table) else 0

    def _stored(self, dataset: str, content: pa.Buffer) -> str:
        part = new_part()
        self.folder.make(dataset)
        self.under_way.append(self.threads.submit(self.folder.write, f"{dataset}/{part}", content))
        if len(self.under_way) > _MOST_UNDER_WAY:
            wait([self.under_way[-_MOST_UNDER_WAY]])
        return part

    def flush_if_due(self) -> None:
        is_full = self.rows >= _FLUSH_ROWS or self.held >= _FLUSH_BYTES
        if self.pending and (is_full or time.monotonic() >= self.due):
            self.flush()

    def flush(self) -> None:
        # Taken first: if this is interrupted, a second flush must not write the rows again.
        pending = self.pending
        self.pending = []
        self.rows = self.held = 0
        written, self.under_way = self.under_way, []
        for file in written:
            file.result()  # no row may name a file that is not there
        part = new_part()
        if pending:
            rows = pa.concat_tables(episodes for episodes, _ in pending)
            owners = np.repeat(np.arange(len(pending)), [len(episodes) for episodes, _ in pending])
            for k, (dataset, column) in enumerate(NAMED_BY.items()):
                given = [details[k] for _, details in pending]
                if tables := [table for table in given if isinstance(table, pa.Table)]:
                    self.folder.make(dataset)
                    self.folder.write_table(f"{dataset}/{part}", pa.concat_tables(tables))
                names = [part if isinstance(one, pa.Table) else one for one in given]
                if any(names):
                    files = pa.array(names, pa.string()).take(owners)
                    if dataset == RECORDINGS:
                        files = pc.if_else(rows[column].is_valid(), files, None)
                    rows = rows.set_column(rows.schema.get_field_index(column), column, files)
            self.folder.write_table(f"{self.dataset}/{part}", rows.combine_chunks())
        self.interval = min(1.5 * self.interval, _LONGEST_FLUSH_SECONDS)
        self.due = time.monotonic() + self.interval
