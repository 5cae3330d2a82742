"""The style of every figure. It uses no pyplot state and reads no label as TeX."""

import base64
import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

_STYLE = {
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "font.size": 9,
    "legend.frameon": False,
}


@contextmanager
def panels(
    count: int, width: float = 3.9, height: float = 3.1
) -> Iterator[tuple[Figure, list[Any]]]:
    with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        columns, rows = min(count, 3), -(-count // 3)
        figure = Figure(
            (max(width * columns, 6), height * rows + 0.4), dpi=130, layout="constrained"
        )
        yield figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def logarithmic(axis: Any, base: int = 10) -> None:
    getattr(axis.axes, f"set_{axis.axis_name}scale")("log", base=base)
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(_BetweenPowers(base, minor_thresholds=(2, 0.5)))


class _BetweenPowers(LogFormatter):
    """Plain labels, on an axis so short that the powers alone would leave it without a scale."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos) and f"{x:g}"


def shared_legend(figure: Figure) -> None:
    handles = {
        label: h
        for axes in figure.axes
        for h, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    columns = int(
        np.clip(8 * figure.get_figwidth() // (8 + max(map(len, handles), default=0)), 1, 6)
    )
    figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=columns)


def data_uri(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(as_png(figure)).decode()


def as_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=figure.dpi)
    return buffer.getvalue()
