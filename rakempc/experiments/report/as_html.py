"""A report as one page that needs no other file. It holds each exhibit's own files too."""

import base64
from typing import Any

from rakempc.experiments.report.as_csv import table_as_csv
from rakempc.experiments.report.as_latex import as_latex
from rakempc.experiments.report.exhibits import Contents, Exhibit, Plot
from rakempc.experiments.report.templates import templates


def as_html(contents: Contents, template: str, **more: Any) -> str:
    pages = templates()
    pages.filters |= {"downloads": _downloads, "picture": _picture}
    return pages.get_template(template).render(**contents._asdict(), **more)


def _downloads(exhibit: Exhibit) -> list[tuple[str, str | None]]:
    """Suffixes and addresses. The page's script gives a PNG that of the picture that is shown."""
    if isinstance(exhibit, Plot):
        return [("pdf", _address("application/pdf", exhibit.for_print("pdf"))), ("png", None)]
    return [
        ("csv", _address("text/csv", table_as_csv(exhibit))),
        ("tex", _address("application/x-tex", as_latex(Contents("", [], [exhibit])))),
    ]


def _picture(plot: Plot, columns: int) -> str:
    return _address("image/png", plot.drawn("png", columns))


def _address(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"
