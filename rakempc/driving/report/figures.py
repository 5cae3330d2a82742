"""Each point's collisions and road exits against its progress."""

from functools import partial
from typing import Any

import pyarrow as pa

from rakempc.experiments.data.results import Run
from rakempc.experiments.report.exhibits import Plot
from rakempc.experiments.report.figures import Styles, styles_by_env
from rakempc.experiments.report.tables import is_known


def safety_against_progress(run: Run, summary: pa.Table) -> Plot:
    rows = {(row["point"], row["metric"]): row for row in summary.to_pylist()}

    def draw(env: str, styles: Styles, ax: Any) -> None:
        for point, style in styles.items():
            x, dx = _with_error(rows[point, "progress"], 1)
            y, dy = _with_error(rows[point, "unsafe"], 100)
            ax.errorbar(x, y, dy, dx, "o", capsize=2, clip_on=False, **style)
        ax.set(
            title=env, xlabel="progress, m", ylabel="collisions or road exits, %", ylim=(0, None)
        )

    by_env = styles_by_env(run, {point for point, _ in rows})
    return Plot(
        "safety",
        "Safety against progress",
        [partial(draw, *own) for own in by_env.items()],
        "Collision rate against progress for each policy, with intervals",
        "Bars are 95% intervals.",
    )


def _with_error(row: dict[str, Any], scale: float) -> tuple[float, list[list[float]]]:
    value = row["estimate"]
    low, high = (row[key] if is_known(row[key]) else value for key in ("low", "high"))
    return scale * value, [[scale * max(value - low, 0)], [scale * max(high - value, 0)]]
