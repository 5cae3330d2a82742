"""What a run shows, in words. A difference is claimed only if its interval excludes zero."""

from typing import Any

import pyarrow as pa

from rakempc.experiments.report.tables import estimate, is_from_weights

_LEAST_EFFECTIVE, _LEAST_EVENTS = 50, 10
_WORDS = {
    "collided": ("collides less", "collides more", "collisions", "points"),
    "progress": ("makes less progress", "makes more progress", "progress", "m"),
}


def verdicts(paired: pa.Table) -> list[str]:
    """One sentence per pair."""
    pairs: dict[tuple[str, str], dict[str, Any]] = {}
    for row in paired.to_pylist():
        pairs.setdefault((row["point"], row["baseline"]), {})[row["metric"]] = row

    return [
        f"Against {baseline}, {point} {_clause(rows['collided'])} and {_clause(rows['progress'])}, "
        f"on {rows['collided']['n']} common seeds."
        for (point, baseline), rows in pairs.items()
    ]


def lone_verdicts(summary: pa.Table) -> list[str]:
    """One sentence per point, for a run with nothing to compare."""
    cells = {(row["point"], row["metric"]): " ".join(estimate(row)) for row in summary.to_pylist()}
    return [
        f"{point} collides in {cells[point, 'collided']} of its episodes "
        f"and covers {cells[point, 'progress']} m."
        for point in dict.fromkeys(summary["point"].to_pylist())
    ]


def at_equal_safety(leads: pa.Table) -> list[str]:
    return list(map(_lead, leads.to_pylist()))


def thin_samples(summary: pa.Table) -> list[str]:
    """A warning for each point whose weights leave too little to go by."""
    return [
        f"{row['point']}: an effective sample size of {row['ess']:.0f}, with {row['events']:.0f} "
        f"colliding, is too small to trust ({_LEAST_EFFECTIVE} and {_LEAST_EVENTS} are needed). "
        "Run more episodes."
        for row in summary.to_pylist()
        if row["metric"] == "collided"
        and is_from_weights(row)
        and (row["ess"] < _LEAST_EFFECTIVE or row["events"] < _LEAST_EVENTS)
    ]


def _clause(row: dict[str, Any]) -> str:
    less, more, subject, unit = _WORDS[row["metric"]]
    value, interval = estimate(row, signed=True)
    figures = f"{value.rstrip('%')} {unit} {interval}".rstrip()
    if row["established"]:
        return f"{less if row['high'] < 0 else more} ({figures})"
    return f"shows no clear difference in {subject} ({figures}: {_unsettled(row)})"


def _lead(row: dict[str, Any]) -> str:
    ours, theirs = (
        f"{row[name]} ({row[count]} settings)" if row[count] > 1 else f"{row[name]} (one setting)"
        for name, count in (("policy", "settings"), ("baseline", "baseline_settings"))
    )
    where = f"In {row['env']}, with at most {100 * row['collisions']:g}% collisions,"
    if None in (row["estimate"], row["low"], row["high"]):
        return (
            f"{where} the difference between {ours} and {theirs} is not established: {row['n']} "
            "seeds do not show that both can be so safe."
        )
    interval = f"[{row['low']:+.1f}, {row['high']:+.1f}]"
    found = f"{where} {ours} gets {row['estimate']:+.1f} m {interval} further than {theirs}"
    found += f": {'established' if row['established'] else _unsettled(row)}."
    if min(rates := (row["riskiest"], row["baseline_riskiest"])) < row["collisions"]:
        found += " Their furthest settings collide in {:.3g}% and {:.3g}%.".format(
            *(100 * rate for rate in rates)
        )
    return found


def _unsettled(row: dict[str, Any]) -> str:
    if row["needed"] is None:
        return "not established, and too small to say how many episodes would settle it"
    return f"not established; about {row['needed']:,} episodes would settle it"
