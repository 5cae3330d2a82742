"""A report's numbers as CSV."""

import csv
import io
import re
from typing import Any

import pyarrow as pa

from rakempc.experiments.report.exhibits import Table

_NUMBER = re.compile(r"[-+]?([\d.]+(e[-+]?\d+)?%?)?")


def table_as_csv(table: Table) -> bytes:
    """Unrounded where the table has its numbers, and else as it is shown."""
    if table.numbers is not None:
        return numbers_as_csv(table.numbers)
    columns: list[list[str]] = []
    for name, *cells in zip(table.grid.header, *table.grid.rows, strict=True):
        values, details = ([cell[k] for cell in cells] for k in (0, 1))
        columns += [[name, *values], *[[f"{name}: details", *details]] * any(details)]
    return _written(list(zip(*columns, strict=True)))


def numbers_as_csv(numbers: pa.Table) -> bytes:
    return _written([numbers.column_names, *(row.values() for row in numbers.to_pylist())])


def _written(rows: list[Any]) -> bytes:
    file = io.StringIO()
    csv.writer(file).writerows(map(_as_text, row) for row in rows)
    return file.getvalue().encode()


def _as_text(value: Any) -> Any:
    """A spreadsheet would run a name that begins like a formula."""
    is_formula = isinstance(value, str) and value.startswith(tuple("=+-@\t\r"))
    return f"'{value}" if is_formula and not _NUMBER.fullmatch(value) else value
