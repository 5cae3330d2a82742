"""Gives the episodes that a folder already holds the columns that a command brings."""

from collections.abc import Mapping
from functools import partial, reduce
from operator import or_
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds

from rakempc import domains
from rakempc.conf.schema import MetricConfig
from rakempc.experiments.data.manifest import labels_of
from rakempc.experiments.data.results import grouped
from rakempc.experiments.data.schemas import Columns, with_swept
from rakempc.experiments.domain import Manifest
from rakempc.experiments.episodes.user_metrics import episodes_in, measured
from rakempc.platform.store import Store


def add_columns(store: Store, before: Manifest, manifest: Manifest) -> None:
    """A dataset takes its columns from its first file, so the old files need the new ones too."""
    columns, names = Columns.of(manifest), list(manifest["points"])
    swept = with_swept(pa.schema([]), columns.swept)
    labels = pa.Table.from_pylist([labels_of(manifest, name) for name in names], swept)
    # An interrupted command may have left a metric of the same name.
    fresh = {*swept.names, *(columns.metrics.keys() - Columns.of(before).metrics.keys())}

    def widened(schema: pa.Schema, computed: dict[str, Any], table: pa.Table) -> pa.Table:
        values = labels.take(pc.index_in(table["point"], pa.array(names)))
        table = table.drop_columns(list(fresh & set(table.column_names) & set(schema.names)))
        schema = pa.schema([*schema, *(f for f in table.schema if f.name not in schema.names)])
        wanted = {name: computed.get(name, pc.field(name)) for name in schema.names}
        table = ds.dataset(table).replace_schema(schema).to_table(wanted)
        for name in swept.names:
            table = table.set_column(table.column_names.index(name), name, values[name])
        return table

    added = domains.named(columns.domain).added_columns()
    store.rewrite("episodes", partial(widened, columns.episodes, added), columns.episodes)
    store.rewrite("steps", partial(widened, columns.steps, {}), columns.steps)


def forget_metrics(store: Store, names: list[str]) -> None:
    def blanked(table: pa.Table) -> pa.Table:
        for name in names:
            blank = pa.nulls(len(table), table[name].type)
            table = table.set_column(table.column_names.index(name), name, blank)
        return table

    store.rewrite("episodes", blanked)


def fill_in_metrics(
    store: Store, columns: Columns, metrics: Mapping[str, MetricConfig]
) -> list[str]:
    """From their stored steps, for the episodes that have no value yet. Returns any warnings."""
    if not metrics:
        return []
    is_blank = reduce(or_, (pc.field(name).is_null() for name in metrics))
    is_blank &= pc.field("error").is_null() & pc.field("part").is_valid()
    if not store.read("episodes", columns.episodes, ["seed"], is_blank):
        return []
    warnings = dict[str, None]()

    def filled(table: pa.Table) -> pa.Table:
        blank = table.append_column("_place", pa.array(np.arange(len(table)))).filter(is_blank)
        values = {name: table[name].to_pylist() for name in metrics}
        for (part,), rows in grouped(blank, ["part"]).items():
            stored = store.read_part("steps", part, columns.steps, None).sort_by("step")
            own, found = grouped(stored, ["point", "seed"]), rows.to_pylist()
            found = [row for row in found if (row["point"], row["seed"]) in own]
            steps = [own[row["point"], row["seed"]] for row in found]
            episodes = [episodes_in(one, [len(one)])[0] for one in steps]
            for name, metric in metrics.items():
                new, said = measured(name, str(metric._target_), columns.metrics[name], episodes)
                warnings.update(dict.fromkeys(said))
                for row, value in zip(found, new, strict=True):
                    values[name][row["_place"]] = value if row[name] is None else row[name]
        for name in (name for name in metrics if values[name] != table[name].to_pylist()):
            place = table.column_names.index(name)
            table = table.set_column(place, name, pa.array(values[name], table[name].type))
        return table

    store.rewrite("episodes", filled)
    return list(warnings)
