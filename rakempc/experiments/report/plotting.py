"""The style of every figure. It uses no pyplot state and reads no label as TeX."""

import io
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

STYLE = {
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "font.size": 9,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # publishers refuse the default, type 3
}
_LETTERS_PER_INCH, _FOR_A_HANDLE, _LINE = 13, 9, 0.19


@contextmanager
def panels(
    count: int, width: float = 3.9, height: float = 3.1, columns: int = 3
) -> Iterator[tuple[Figure, list[Any]]]:
    with matplotlib.rc_context(STYLE):  # type: ignore[arg-type]
        columns, rows = min(count, columns), -(-count // columns)
        figure = Figure((width * columns, height * rows), dpi=130, layout="constrained")
        yield figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def logarithmic(axis: Any, base: int = 10) -> None:
    getattr(axis.axes, f"set_{axis.axis_name}scale")("log", base=base)
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(_BetweenPowers(base, minor_thresholds=(2, 2)))


class _BetweenPowers(LogFormatter):
    """Plain labels, on an axis so short that the powers alone would leave it without a scale."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        low, high = self.axis.get_view_interval()  # type: ignore[union-attr]
        is_crowded = high > 3 * low and f"{x:e}"[0] not in "25"
        return "" if is_crowded else super().__call__(x, pos) and f"{x:g}"


def shared_legend(figure: Figure) -> None:
    handles = {
        label: h
        for axes in figure.axes
        for h, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    letters = int(_LETTERS_PER_INCH * figure.get_figwidth())
    labels = [textwrap.fill(label, letters - _FOR_A_HANDLE) for label in handles]
    columns = int(np.clip(letters // (_FOR_A_HANDLE + max(map(len, labels), default=0)), 1, 6))
    lines = -(-len(labels) // columns) + "".join(labels).count("\n")
    figure.set_figheight(figure.get_figheight() + _LINE * (lines + 1))
    if labels:
        figure.legend(handles.values(), labels, loc="outside lower center", ncols=columns)


def as_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=figure.dpi)
    return buffer.getvalue()
