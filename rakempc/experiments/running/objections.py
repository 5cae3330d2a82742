"""Commands that would run, but give a result that is not what it claims.

They are refused, unless the folder already holds their points: the command that began a run can
always finish it.
"""

import json
from collections import defaultdict
from dataclasses import asdict
from typing import Any

from rakempc import domains
from rakempc.conf.schema import SCHEMAS
from rakempc.experiments.config.keys import flattened, lookup
from rakempc.experiments.config.points import Point
from rakempc.experiments.console import plain_console
from rakempc.platform.errors import Refusal

_LABELS = ("tree.name", "solver.name")
_MOST_WARNINGS = 5


def object_to(
    points: list[Point], manifest: dict[str, Any] | None, is_search: bool = False
) -> None:
    objections = domains.named(points[0].config.domain).objections(points)
    idle, warnings = ([], []) if is_search else _ignored_keys(points)
    is_begun = manifest and (is_search or any(p.name in manifest["points"] for p in points))
    if (objections := objections + idle) and not is_begun:
        raise Refusal(objections[0])
    for sentence in (objections + warnings)[:_MOST_WARNINGS]:
        plain_console(stderr=True).print(f"warning: {sentence}", soft_wrap=True)


def _ignored_keys(points: list[Point]) -> tuple[list[str], list[str]]:
    """Of a swept key that no policy heeds; and of one that only some do, or that is not swept."""
    first, has_effect = points[0], domains.rules_of(points[0].config.domain).has_effect
    keys = [dict(flattened(point.identity)) for point in points]
    varying = {key for own in keys for key in own if own[key] != keys[0].get(key)}
    varying |= {key for own in keys for key in keys[0].keys() - own.keys()}
    effective = [
        json.dumps(
            [own.get(k) for k in sorted(varying - {*_LABELS}) if has_effect(k, p.config, [])]
        )
        for p, own in zip(points, keys, strict=True)
    ]
    refused, warned = list[str](), list[str]()
    for key in (key for key in first.swept if key not in ("env", "policy")):
        rows = defaultdict(list)  # the points that differ in this key alone
        for k, point in enumerate(points):
            rows[str([lookup(point.config, own) for own in first.swept if own != key])].append(k)
        rows_of_several = [row for row in rows.values() if len(row) > 1]
        alike = [row for row in rows_of_several if len({effective[k] for k in row}) == 1]
        if alike:
            policies = ", ".join(dict.fromkeys(points[row[0]].config.policy.name for row in alike))
            (refused if len(alike) == len(rows_of_several) else warned).append(
                f"{key}: does nothing for policy={policies}, so the points of that sweep are equal"
            )
    defaults = dict(flattened(asdict(SCHEMAS[first.config.domain or domains.DEFAULT]())))
    return refused, warned + [
        f"{key} does nothing for policy={first.config.policy.name}"
        for key in first.given
        if key in keys[0] and key not in varying and keys[0][key] != defaults.get(key, keys[0][key])
        if not any(has_effect(key, point.config, []) for point in points)
    ]
