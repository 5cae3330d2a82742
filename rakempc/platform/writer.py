"""Adds results to a run folder, steps before the episodes that name them."""

import secrets
import time
from concurrent.futures import Future, ThreadPoolExecutor, wait

import numpy as np
import pyarrow as pa

from rakempc.platform.store import Store

_FLUSH_ROWS = 25_000
_LONGEST_FLUSH_SECONDS = 30.0
_THREADS, _MOST_UNDER_WAY = 4, 32  # files, so that waiting for the disk holds up no actor


def new_part() -> str:
    return f"part-{time.time_ns():016x}-{secrets.token_hex(4)}.parquet"


class Writer:
    """Gathers results into few files: at once at first, later every half minute or 25,000 steps."""

    def __init__(self, store: Store, dataset: str = "episodes") -> None:
        self.dataset = dataset
        self.folder, self.interval, self.due = store.folder, 0.5, 0.0
        self.pending: list[tuple[pa.Table, pa.Table | str | None]] = []
        self.rows = 0
        self.threads = ThreadPoolExecutor(_THREADS)
        self.under_way: list[Future[None]] = []

    def add(self, episodes: pa.Table, steps: pa.Table | pa.Buffer | str | None) -> None:
        """`steps` is the table, a Parquet file of it, the name of one that is stored, or None."""
        if isinstance(steps, pa.Buffer):
            content, steps = steps, new_part()
            self.under_way.append(self.threads.submit(self.folder.write, f"steps/{steps}", content))
            if len(self.under_way) > _MOST_UNDER_WAY:
                wait([self.under_way[-_MOST_UNDER_WAY]])
        self.pending.append((episodes, steps))
        self.rows += len(steps if isinstance(steps, pa.Table) else episodes)

    def flush_if_due(self) -> None:
        if self.pending and (self.rows >= _FLUSH_ROWS or time.monotonic() >= self.due):
            self.flush()

    def flush(self) -> None:
        # Taken first: if this is interrupted, a second flush must not write the rows again.
        pending = self.pending
        self.pending = []
        self.rows = 0
        written, self.under_way = self.under_way, []
        for file in written:
            file.result()  # no row may name a file that is not there
        part = new_part()
        if tables := [steps for _, steps in pending if isinstance(steps, pa.Table)]:
            self.folder.write_table(f"steps/{part}", pa.concat_tables(tables))
        if pending:
            rows = pa.concat_tables(episodes for episodes, _ in pending)
            names = [part if isinstance(steps, pa.Table) else steps for _, steps in pending]
            owners = np.repeat(np.arange(len(pending)), [len(episodes) for episodes, _ in pending])
            parts = pa.array(names, pa.string()).take(owners)
            rows = rows.set_column(rows.schema.get_field_index("part"), "part", parts)
            self.folder.write_table(f"{self.dataset}/{part}", rows.combine_chunks())
        self.interval = min(1.5 * self.interval, _LONGEST_FLUSH_SECONDS)
        self.due = time.monotonic() + self.interval
