"""Each point's collisions and road exits against its progress."""

from typing import Any

import pyarrow as pa

from rakempc.experiments.report.figures import styles_by_env
from rakempc.experiments.report.plotting import data_uri, panels, shared_legend
from rakempc.experiments.report.tables import is_known


def safety_against_progress(summary: pa.Table) -> str:
    rows = {(row["point"], row["metric"]): row for row in summary.to_pylist()}
    by_env = styles_by_env([(row["point"], row["env"]) for row in rows.values()])
    with panels(len(by_env)) as (figure, axes):
        for ax, (env, series) in zip(axes, by_env.items(), strict=True):
            for point, style in series.items():
                x, dx = _with_error(rows[point, "progress"], 1)
                y, dy = _with_error(rows[point, "unsafe"], 100)
                ax.errorbar(x, y, dy, dx, "o", capsize=2, clip_on=False, **style)
            ax.set(
                title=env,
                xlabel="progress, m",
                ylabel="collisions or road exits, %",
                ylim=(0, None),
            )
        shared_legend(figure)
        return data_uri(figure)


def _with_error(row: dict[str, Any], scale: float) -> tuple[float, list[list[float]]]:
    value = row["estimate"]
    low, high = (row[key] if is_known(row[key]) else value for key in ("low", "high"))
    return scale * value, [[scale * max(value - low, 0)], [scale * max(high - value, 0)]]
