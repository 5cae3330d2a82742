"""Says what a command would do, without starting Ray or writing anything."""

import yaml

from rakempc import domains
from rakempc.experiments.config.keys import flattened
from rakempc.experiments.config.points import Point
from rakempc.experiments.data.manifest import extended, read_manifest
from rakempc.experiments.running.objections import object_to
from rakempc.experiments.running.preflight import preflight
from rakempc.experiments.running.resume import remainder
from rakempc.platform.store import Store


def describe(points: list[Point]) -> None:
    additions, domain = preflight(points), domains.named(points[0].config.domain)
    left = sum(point.episodes for point in points)
    output = points[0].config.output
    object_to(points, read_manifest(Store(output)) if output else None)
    if output:
        work = remainder(Store(output), points, additions)
        points, left = work.points, work.episodes
        manifest = work.manifest
        print(*work.notes, sep="\n", end="\n" * bool(work.notes))
    else:
        manifest = domain.sampling.planned(extended(None, points), points)
    first, total = points[0], sum(point.episodes for point in points)
    print(
        yaml.safe_dump(first.identity, sort_keys=False, allow_unicode=True, default_flow_style=None)
    )
    shown, solvers = dict(flattened(first.identity)), set()
    for point in points:
        seeds = ", ".join(f"{r.start} to {r.stop - 1}" for r in point.seeds)
        size = f", {nodes} nodes" if (nodes := domain.nodes_of(point.config)) else ""
        solvers |= {domain.compile_key(point.config)} if nodes else set()
        changes = " ".join(
            f"{key}={value}" for key, value in flattened(point.identity) if shown.get(key) != value
        )
        print(f"{point.name}: seeds {seeds}{size}; {changes or 'as above'}")
    print(
        f"{len(points)} point(s), {total} episodes, {left} still to run, "
        f"{len(solvers)} solver(s) to compile"
    )
    if outlook := domain.sampling.outlook(manifest, points):
        print(outlook)
