"""A report as PDF, typeset by Typst from `report.typ`. Text reaches it as data, never as markup."""

import json
import tempfile
from dataclasses import replace
from importlib import resources
from pathlib import Path
from typing import Any

import matplotlib
import typst

from rakempc.experiments.report.exhibits import Contents, Table

_CHARACTERS = 118  # across the page
_PANELS = 6  # on a page


def as_pdf(contents: Contents) -> bytes:
    files = {"main.typ": resources.files(__package__).joinpath("report.typ").read_bytes()}
    exhibits = []
    for exhibit in contents.exhibits:
        own: dict[str, Any] = {"title": exhibit.title, "note": exhibit.note}
        if isinstance(exhibit, Table):
            parts = exhibit.parts(_CHARACTERS)
            own["tables"] = [part._asdict() | {"widths": exhibit.widths(part)} for part in parts]
            own["on_the_left"] = len(exhibit.grid.header) if exhibit.is_prose else exhibit.keys
        else:
            own["figures"] = []
            for first in range(0, len(exhibit.panels), _PANELS):
                own["figures"].append(name := f"figure-{len(files)}.pdf")
                page = replace(exhibit, panels=exhibit.panels[first : first + _PANELS])
                files[name] = page.for_print("pdf")
        exhibits.append(own)
    data = json.dumps(contents._asdict() | {"exhibits": exhibits}, ensure_ascii=False)
    files["contents.json"] = data.encode(errors="replace")
    fonts = Path(matplotlib.get_data_path(), "fonts", "ttf")
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            Path(folder, name).write_bytes(content)
        return typst.compile(Path(folder, "main.typ"), font_paths=[fonts])
