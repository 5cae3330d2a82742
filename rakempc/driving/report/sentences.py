"""What a run shows, in words. A difference is claimed only if its interval excludes zero."""

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from rakempc.experiments.data.results import Run
from rakempc.experiments.report.tables import is_from_weights, is_known
from rakempc.experiments.report.verdict import unsettled

_LEAST_EFFECTIVE, _LEAST_EVENTS = 50, 10


def at_equal_safety(leads: pa.Table) -> list[str]:
    return list(map(_lead, leads.to_pylist()))


def relative_loss(row: dict[str, Any]) -> tuple[str, str, str]:
    """The first policy's, its interval, and whether it is established."""
    sign = -1 if row["estimate"] < 0 else 1
    ends = sorted(100 * sign * row[end] for end in ("low", "high"))
    low, high = (f"{end:.1f}" if is_known(end) else "none" for end in ends)
    share = f"{100 * abs(row['estimate']):.1f}% {'less' if sign < 0 else 'more'} loss"
    return share, f"[{low}, {high}]", "established" if row["established"] else unsettled(row)


def over_all_envs(rows: list[dict[str, Any]]) -> list[str]:
    return [
        f"Over {row['envs']} envs that count alike, {row['policy']} has {share} {interval} than "
        f"{row['baseline']}: {evidence}."
        for row in rows
        for share, interval, evidence in [relative_loss(row)]
    ]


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


def if_trusted(summary: pa.Table) -> list[str]:
    """Only the plain draws bound a way to fail that the pilot missed."""
    return [
        f"{row['point']}: its collisions are at most {100 * row['high_if_trusted']:.2g}% if the "
        f"pilot found every way to fail, and else at most {100 * row['high']:.2g}%."
        for row in summary.to_pylist()
        if row["metric"] == "collided" and 1.5 * (row["high_if_trusted"] or 1) < row["high"]
    ]


def counted(row: dict[str, Any]) -> list[str]:
    """The two policies whose frontiers are compared."""
    return [
        f"{row[name]} ({row[count]} settings)" if row[count] > 1 else f"{row[name]} (one setting)"
        for name, count in (("policy", "settings"), ("baseline", "baseline_settings"))
    ]


def _lead(row: dict[str, Any]) -> str:
    ours, theirs = counted(row)
    where = f"In {row['env']}, with at most {100 * row['collisions']:g}% collisions or road exits,"
    if None in (row["estimate"], row["low"], row["high"]):
        return (
            f"{where} the difference between {ours} and {theirs} is not established: {row['n']} "
            "seeds do not show that both can be so safe."
        )
    interval = f"[{row['low']:+.1f}, {row['high']:+.1f}]"
    found = f"{where} {ours} gets {row['estimate']:+.1f} m {interval} further than {theirs}"
    found += f": {'established' if row['established'] else unsettled(row)}."
    if min(rates := (row["riskiest"], row["baseline_riskiest"])) < row["collisions"]:
        found += " Their furthest settings have those in {:.3g}% and {:.3g}%.".format(
            *(100 * rate for rate in rates)
        )
    return found


def without_loss(run: Run) -> list[str]:
    older = len(run.episodes(["seed"], pc.field("loss").is_null() & pc.field("error").is_null()))
    sentence = f"{older} episode(s) by an earlier version have no loss, and its figures omit them."
    return [sentence] if older and run.has("loss") else []
