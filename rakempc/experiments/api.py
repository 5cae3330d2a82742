"""`rakempc.run` and `rakempc.tune`: an experiment from Python."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rakempc.experiments.config import targets
from rakempc.experiments.config.files import overrides_in, read_experiment
from rakempc.experiments.config.groups import config_folder
from rakempc.experiments.config.overrides import MAX_POINTS, Overrides
from rakempc.experiments.config.points import merged_overrides, points_of
from rakempc.experiments.data.results import Run
from rakempc.experiments.running.runner import run_points
from rakempc.platform.cards import off_the_gpu
from rakempc.platform.errors import Refusal
from rakempc.platform.paths import importing_from


def run(
    experiment: Mapping[str, Any] | str | os.PathLike[str],
    config_dir: str | os.PathLike[str] | None = None,
) -> Run:
    """Run what an experiment file holds, or finish it, and return the Run.

    A class or a function may stand in place of its dotted name. Bad input raises a Refusal, and
    results that cannot be written a StorageError. `Run.errors` counts the episodes that failed.
    """
    with off_the_gpu(), _reading(experiment, config_dir) as given:
        points = points_of(*given)
        return _reported(run_points(points), points[0].config.report)


def tune(
    experiment: Mapping[str, Any] | str | os.PathLike[str],
    config_dir: str | os.PathLike[str] | None = None,
) -> Run:
    """As `run`, for an experiment with `tune` keys. The Run holds the winners on fresh seeds."""
    from rakempc.experiments.tuning import search
    from rakempc.experiments.tuning.request import Request

    with off_the_gpu(), _reading(experiment, config_dir) as given:
        request = Request(*given)
        return _reported(search.tune(request), request.config.report)


@contextmanager
def _reading(
    experiment: Any, config_dir: str | os.PathLike[str] | None
) -> Iterator[tuple[Overrides, list[str], Path | None]]:
    """Meanwhile, modules are looked for beside what it was read from."""
    folder = config_folder(config_dir)
    beside = [Path.cwd(), *filter(None, [folder])]
    if isinstance(experiment, Mapping):
        overrides = overrides_in(_plain(experiment, "", {}), folder)
    elif isinstance(experiment, str | os.PathLike):
        overrides = read_experiment(Path(experiment), folder)
        beside.append(Path(experiment).absolute().parent)
    else:
        raise Refusal(f"expected a mapping of keys or a file, got {type(experiment).__name__}")
    with importing_from(beside):
        yield *merged_overrides(overrides, {}, folder), folder


def _reported(result: Run, is_wanted: bool) -> Run:
    if is_wanted:
        from rakempc.experiments.report.page import write_report

        write_report(result)
    return result


def _plain(value: Any, key: str, named: dict[str, Any]) -> Any:
    """A copy that holds only what a file could."""
    if isinstance(value, Mapping):
        return {k: _plain(v, f"{key}.{k}".lstrip("."), named) for k, v in value.items()}
    if callable(value) and hasattr(value, "__qualname__"):
        own = key.replace(".", "_") if key.startswith("metrics.") else "lambda"
        if named.setdefault(name := targets.name_of(value, own), value) is not value:
            raise Refusal(f"{key}: two different classes or functions are both named {name}")
        return name
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, range) and value[MAX_POINTS:]:
        raise Refusal(f"{key}: {value} has more than the limit of {MAX_POINTS} values")
    if isinstance(value, list | tuple | range):
        return [_plain(item, key, named) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if not isinstance(value, str | int | float | None):
        raise Refusal(
            f"{key}: a run must be able to record its config, so give a class and its options, "
            f"not an instance of {type(value).__name__}"
        )
    return value
