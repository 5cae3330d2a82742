"""The tables and figures of a report, in a form that any format can be written from."""

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyarrow as pa

from rakempc.experiments.report.plotting import panels, shared_legend
from rakempc.experiments.report.tables import Grid

# Characters, beyond which a cell takes several lines: in the first column, and in the others.
_FIRST_WRAPS_AT, _WRAPS_AT = 30, 20
Panel = Callable[[Any], object]  # draws on matplotlib's axes


@dataclass(frozen=True)
class Table:
    name: str  # of its file, and for `--only`
    title: str
    grid: Grid
    note: str = ""
    numbers: pa.Table | None = None  # unrounded, for a CSV file
    keys: int = 1  # the first columns, which say whose a row is
    is_prose: bool = False  # and not figures, which line up on the right

    def parts(self, characters: int) -> list[Grid]:
        """If it is wider than that, as several tables. Each repeats the keys."""
        widths = self.widths(self.grid)
        room, groups = characters - sum(widths[: self.keys]), [list[int]()]
        for column in range(self.keys, len(widths)):
            if groups[-1] and sum(widths[k] for k in [*groups[-1], column]) > room:
                groups.append([])
            groups[-1].append(column)
        return [self.grid.only([*range(self.keys), *group]) for group in groups]

    @staticmethod
    def widths(grid: Grid) -> list[int]:
        """In characters, with the gap between two columns. A heading breaks at its spaces."""
        longest = [
            max(map(len, [*name.split(), *(text for cell in cells for text in cell), ""]))
            for name, *cells in zip(grid.header, *grid.rows, strict=True)
        ]
        return [2 + min(n, _WRAPS_AT if k else _FIRST_WRAPS_AT) for k, n in enumerate(longest)]


@dataclass(frozen=True)
class Plot:
    name: str
    title: str
    panels: Sequence[Panel]
    description: str  # for a reader who cannot see it
    note: str = ""
    height: float = 3.1  # of a panel that is 3.9 inches wide

    def drawn(self, form: str, columns: int, width: float = 3.9, dpi: int = 130) -> bytes:
        """As a png, svg or pdf file, with panels of that `width` in inches."""
        size, file = (width, self.height * width / 3.9), io.BytesIO()
        with panels(len(self.panels), *size, columns) as (figure, axes):
            for draw, ax in zip(self.panels, axes, strict=True):
                draw(ax)
            shared_legend(figure)
            figure.savefig(file, format=form, dpi=dpi)
        return file.getvalue()

    def for_print(self, form: str) -> bytes:
        """A panel is one column of a paper wide."""
        return self.drawn(form, columns=2, width=3.4, dpi=300)


Exhibit = Table | Plot


class Contents(NamedTuple):
    title: str
    notices: list[str]
    exhibits: list[Exhibit]
    footer: str = ""
