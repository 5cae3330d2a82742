"""What rows that version 0.1.0 wrote would say in the columns that it did not have."""

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds

FIRST_VERSION = "0.1.0"


def added_columns() -> dict[str, pc.Expression]:
    """Each added column of `episodes`, filled in where a row lacks it."""
    is_old = pc.field("version").is_null()
    on_xla = is_old & pc.field("method").is_valid()
    return {
        "backend": pc.if_else(on_xla, pc.scalar("xla"), pc.field("backend")),
        "version": pc.coalesce(pc.field("version"), pc.scalar(FIRST_VERSION)),
    }


def with_added_columns(episodes: pa.Table) -> pa.Table:
    """A dataset takes its columns from its first file, so old files need the new ones too."""
    added = added_columns()
    if set(added) <= set(episodes.column_names):
        return episodes
    schema = pa.schema([*episodes.schema, *((name, pa.string()) for name in added)])
    columns = {name: pc.field(name) for name in episodes.column_names} | added
    return ds.dataset(episodes).replace_schema(schema).to_table(columns)
