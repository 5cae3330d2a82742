"""Says what a command would do, without starting Ray or writing anything."""

import yaml

from rakempc.experiments.config.keys import flattened
from rakempc.experiments.config.points import Point
from rakempc.experiments.data.manifest import extended
from rakempc.experiments.episodes.factory import compile_key, tree_layout
from rakempc.experiments.rare_events.proposals import unlearned, with_proposals
from rakempc.experiments.running.preflight import preflight
from rakempc.experiments.running.resume import remainder
from rakempc.mpc.branch.topology import build_topology
from rakempc.platform.store import Store


def describe(points: list[Point]) -> None:
    preflight(points)
    left = sum(point.episodes for point in points)
    if output := points[0].config.output:
        work = remainder(Store(output), points)
        points, left = work.points, work.episodes
        manifest = work.manifest
        print(*work.notes, sep="\n", end="\n" * bool(work.notes))
    else:
        manifest = with_proposals(extended(None, points), points)
    first, total = points[0], sum(point.episodes for point in points)
    print(
        yaml.safe_dump(first.identity, sort_keys=False, allow_unicode=True, default_flow_style=None)
    )
    shown = dict(flattened(first.identity))
    for point in points:
        seeds = ", ".join(f"{r.start} to {r.stop - 1}" for r in point.seeds)
        layout = tree_layout(point.config)
        size = f", {build_topology(layout).tree.size} nodes" if layout else ""
        changes = " ".join(
            f"{key}={value}" for key, value in flattened(point.identity) if shown.get(key) != value
        )
        print(f"{point.name}: seeds {seeds}{size}; {changes or 'as above'}")
    solvers = len({compile_key(point.config) for point in points} - {None})
    print(
        f"{len(points)} point(s), {total} episodes, {left} still to run, "
        f"{solvers} solver(s) to compile"
    )
    if names := unlearned(manifest, [point.name for point in points]):
        pilots = sum(sum(manifest["proposals"][name]["pilots"].values()) for name in names)
        print(f"before those, a pilot of {pilots} episodes for {len(names)} proposal(s)")
