"""What the stills of every domain's replay share: their formats, their steps and their style."""

import io
from collections.abc import Sequence
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from rakempc.experiments.report.plotting import STYLE
from rakempc.platform.errors import Refusal

STILLS = ("svg", "pdf", "png")
COLUMN = 3.4  # inches
_MOST_STEPS = 12


def require_steps_for(form: str, steps: Sequence[int]) -> None:
    if form == "gif" and steps:
        raise Refusal("--step: a GIF shows every step. For a still, name a .svg, .pdf or .png file")
    if form == "html" and len(steps) > 1:
        raise Refusal(
            "--step: a page opens at one step. For a strip, name a .svg, .pdf or .png file"
        )
    if len(steps) > _MOST_STEPS:
        raise Refusal(f"--step: a strip holds at most {_MOST_STEPS} steps, not {len(steps)}")


def require_steps_within(steps: Sequence[int], last: int) -> None:
    if outside := [step for step in steps if not 0 <= step <= last]:
        raise Refusal(f"--step: the episode has no step {outside[0]}; it has 0 to {last}")


def for_a_column() -> Any:
    """A context in which text is as large as a paper's captions, and margins are slim."""
    sizes = dict.fromkeys(("font.size", "axes.titlesize"), 7)
    pads = {f"figure.constrained_layout.{name}": 0.015 for name in ("h_pad", "w_pad", "hspace")}
    return matplotlib.rc_context(STYLE | sizes | pads)  # type: ignore[arg-type]


def saved(figure: Figure, form: str) -> bytes:
    figure.savefig(file := io.BytesIO(), format=form, dpi=400)
    return file.getvalue()
