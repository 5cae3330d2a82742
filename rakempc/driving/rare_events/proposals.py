"""Which proposal each point of a run folder is drawn from, and which are still to be learned.

A proposal is learned once and then stays in the manifest, so that a run can be extended.
"""

import json
from typing import Any

from rakempc.conf.schema import IMPORTANCE, Config
from rakempc.driving.config.parts import story_document
from rakempc.envs.stories import Story, story_of
from rakempc.envs.stories.proposal import Tilt
from rakempc.experiments.config.points import Point

# Beyond every seed that a run can have, or a proposal would depend on the episodes that it weighs.
_FIRST_SEED, _SEEDS_EACH = 3 << 61, 1 << 20
_ENOUGH, _MOST = 2_000, 20_000


def with_proposals(manifest: dict[str, Any], points: list[Point]) -> dict[str, Any]:
    """Gives each new point one. Those that share take what their env has, learned or not."""
    entries, proposals = dict(manifest["points"]), dict(manifest.get("proposals", {}))
    shared = {_setting(e): e["proposal"] for e in entries.values() if "proposal" in e}
    for point in points:
        entry, sampling = entries[point.name], point.config.sampling
        if sampling.name != IMPORTANCE or "proposal" in entry:
            continue
        name = shared.setdefault(_setting(entry), point.name) if sampling.shared else point.name
        entries[point.name] = entry | {"proposal": name}
        first = _FIRST_SEED + _SEEDS_EACH * (point.config.seed % 2**40)
        record = proposals.get(name, {"first_seed": first, "pilots": {}, "tilts": None})
        if record["tilts"] is None:
            size = sampling.pilot or min(point.episodes, max(_ENOUGH, point.episodes // 4), _MOST)
            proposals[name] = record | {"pilots": record["pilots"] | {point.name: size}}
    return manifest | {"points": entries} | ({"proposals": proposals} if proposals else {})


def unlearned(manifest: dict[str, Any], points: list[str]) -> list[str]:
    """The proposals that these points wait for."""
    names = dict.fromkeys(manifest["points"][point].get("proposal") for point in points)
    return [name for name in names if name and manifest["proposals"][name]["tilts"] is None]


def tilts_of(manifest: dict[str, Any], point: str) -> list[Any] | None:
    """None for plain draws."""
    name = manifest["points"][point].get("proposal")
    return name and manifest["proposals"][name]["tilts"]


def story_in(config: Config) -> Story:
    return story_of(story_document(config.env))


def _setting(entry: dict[str, Any]) -> str:
    return json.dumps([entry["config"][group] for group in ("env", "sampling")], sort_keys=True)


def has_proposal(manifest: dict[str, Any], entry: dict[str, Any]) -> bool:
    try:
        record = manifest["proposals"][entry["proposal"]]
        # Once it is learned, it may outlast the points whose pilots it was learned from.
        is_learned, pilots = record["tilts"] is not None, record["pilots"].items()
        sizes = [size for point, size in pilots if is_learned or manifest["points"][point]]
        shares = [tilt[0] for tilt in record["tilts"] or () if len(tilt) == len(Tilt._fields)]
        is_whole = len(shares) == len(record["tilts"] or ()) and sum(shares) < 1
        return is_whole and min(sizes) > 0 and isinstance(record["first_seed"], int)
    except (AttributeError, KeyError, TypeError, ValueError):
        return False
