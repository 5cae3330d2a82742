"""Moves the winners that an extended search has since beaten into `former/`, a run of its own.

All is copied before anything is removed, and the manifest changes last. So a command that is
interrupted loses nothing, and the next one finishes the move.
"""

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from rakempc.experiments.data.manifest import read_manifest
from rakempc.experiments.data.results import Run, file_name
from rakempc.experiments.data.schemas import Columns
from rakempc.experiments.running.new_columns import add_columns
from rakempc.platform.store import DATASETS, RECORDINGS, Store

TUNED, FORMER = "tuned", "former"
_REPORT = "report.html"


def retire_former_winners(store: Store) -> None:
    run = Run(store.folder.location)
    manifest, winners = run.manifest, run.manifest["tuning"]["winners"]
    beaten = {name: entry for name, entry in run.points.items() if run.study_of(name)}
    if not (beaten := {name: entry for name, entry in beaten.items() if name not in winners}):
        return
    former, theirs = Store(store.folder.below(FORMER)), pc.field("point").isin(list(beaten))
    _admit(store, former, manifest, beaten)
    datasets = [name for name in (RECORDINGS, *DATASETS[::-1]) if store.files(name)]
    for dataset in datasets:
        former.folder.make(dataset)
        for name in store.files(dataset):
            if rows := store.table_in(dataset, name).filter(theirs):
                if name in former.files(dataset):  # from an earlier extension
                    kept = former.table_in(dataset, name).filter(~theirs)
                    rows = pa.concat_tables([kept, rows], promote_options="default")
                former.folder.write_table(f"{dataset}/{name}", rows)
    in_use = {winner["file"] for winner in winners.values()}
    for file in {_REPORT, *(f"{TUNED}/{file_name(name)}.yaml" for name in beaten)} - in_use:
        if (content := store.folder.read(file)) is not None:
            former.folder.make(file.rpartition("/")[0])
            former.folder.write(file, content)
            store.folder.delete(file)
    for dataset in reversed(datasets):
        store.rewrite(
            dataset, lambda table: table.filter(~theirs) if table.filter(theirs) else table
        )
    store.sweep_up()
    points = {name: entry for name, entry in run.points.items() if name not in beaten}
    store.write_manifest(run.domain.sampling.without_strays(manifest | {"points": points}))


def _admit(store: Store, former: Store, manifest: dict[str, Any], beaten: dict[str, Any]) -> None:
    former.folder.make()
    own = {key: value for key, value in manifest.items() if key != "tuning"}
    before = read_manifest(former) or own | {"points": {}}
    own["points"] = before["points"] | beaten
    if "proposals" in own:
        own["proposals"] = before.get("proposals", {}) | own["proposals"]
    if again := [name for name in beaten if name in before["points"]]:
        # It won once more in between. If the move was only interrupted, the rows are still there.
        is_back = pc.field("point").isin(again)
        fresh = store.read("episodes", Columns.of(manifest).episodes, ["point"], is_back)["point"]
        for dataset in (*DATASETS, RECORDINGS) if len(fresh) else ():
            former.rewrite(
                dataset, lambda table: table.filter(~pc.field("point").isin(fresh.unique()))
            )
    add_columns(former, before, own)
    former.write_manifest(own)
