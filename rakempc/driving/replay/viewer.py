"""Episodes as the data that `viewer.js` shows, and as a page that needs nothing else."""

from collections.abc import Mapping, Sequence
from enum import Enum
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rakempc.driving.replay.camera import Camera
from rakempc.driving.replay.episode import Episode, ending_of, failure_of
from rakempc.envs.view.canvas import COLOURS, SIGNAL_COLOURS
from rakempc.experiments.report.colours import told_apart
from rakempc.experiments.report.templates import templates
from rakempc.mpc.predict.intents import GIVES_WAY, INTENT_NAMES, MODE_NAMES, STEPS_OUT

MODE_COLOURS = ("#7d8b99", "#4c9f70", "#c23b5a", "#e0a100")
_MODES = {name: k for names in (*INTENT_NAMES.values(), MODE_NAMES) for k, name in enumerate(names)}
_MODES |= {STEPS_OUT: 2, GIVES_WAY: 1}
_STEP_COLUMNS = ["acceleration", "steering", "iterations", "solver_status", "fallback_to"]
_PLACES = {"x": 0, "y": 1, "left_x": 0, "left_y": 1, "right_x": 0, "right_y": 1}
_LARGEST = 1e9  # as a failed solve may leave anything behind


def mode_of(intent: str) -> int:
    return _MODES.get(intent, 0)


def ego_colours(episodes: Sequence[Episode], of_points: Mapping[str, str]) -> list[str]:
    return told_apart([of_points[episode.row["point"]] for episode in episodes])


def palette() -> dict[str, Any]:
    colours = {
        key.name.lower() if isinstance(key, Enum) else key: colour
        for named in (COLOURS, SIGNAL_COLOURS)
        for key, colour in named.items()
    }
    intents = {name: MODE_COLOURS[k] for name, k in _MODES.items()}
    return colours | {"intents": intents}


def viewer_page(
    title: str, episodes: Sequence[Episode], colours: Mapping[str, str], step: int
) -> str:
    page = templates().get_template("driving/replay/viewer.html")
    return page.render(
        title=title, showing=showing(episodes, colours), step=step, palette=palette()
    )


def showing(episodes: Sequence[Episode], colours: Mapping[str, str]) -> dict[str, Any]:
    """The `colours` are by point."""
    origin = episodes[0].path[0]  # a browser draws in single precision
    return {
        "camera": Camera.of(episodes)._asdict(),
        "episodes": [
            {
                "point": episode.row["point"],
                "colour": colour,
                "has_reasons": episode.has_reasons,
                "seed": str(episode.row["seed"]),  # which may not fit a double
                "about": episode.row.get("scenario") or _truth(episode.row.get("truth")),
                "ending": ending_of(episode.row),
                "failed": failure_of(episode.row) is not None,
                "notes": episode.notes,
                "warnings": episode.warnings,
                "dt": episode.dt,
                "frames": _columns(episode.frames.drop_columns(["point", "seed", "step"]), origin),
                "steps": _columns(episode.steps.select(_STEP_COLUMNS), origin),
            }
            for episode, colour in zip(episodes, ego_colours(episodes, colours), strict=True)
        ],
    }


def _truth(text: str | None) -> str | None:
    return text and "Hidden truth: " + text.strip("{}").replace('"', "")


def _columns(table: pa.Table, origin: np.ndarray) -> dict[str, Any]:
    return _encoded("", table.to_struct_array().combine_chunks(), origin)


def _encoded(name: str, array: pa.Array, origin: np.ndarray) -> dict[str, Any]:
    """Column by column, with numbers as whole steps from one to the next, which are short."""
    if pa.types.is_struct(array.type):
        pairs = zip(array.type.names, array.flatten(), strict=True)
        return {"length": len(array), "fields": {n: _encoded(n, a, origin) for n, a in pairs}}
    if pa.types.is_list(array.type):
        counts = pc.list_value_length(array).fill_null(0).to_numpy().tolist()
        return {"counts": counts, "items": _encoded(name, array.flatten(), origin)}
    if pa.types.is_string(array.type):
        coded = array.fill_null("").dictionary_encode()
        return {"words": coded.dictionary.to_pylist(), "codes": coded.indices.to_numpy().tolist()}
    values = array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    scale = 1000 if pa.types.is_floating(array.type) else 1
    if name in _PLACES:
        values, scale = values - origin[_PLACES[name]], 100
    whole = np.rint(
        scale * np.nan_to_num(values, nan=_LARGEST * (name == "room")).clip(-_LARGEST, _LARGEST)
    ).astype(int)
    return {"scale": scale, "rises": np.diff(whole, prepend=0).tolist()}
