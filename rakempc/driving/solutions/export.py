"""Writes the CommonRoad episodes of a run as solution files."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rakempc.conf.schema import CommonRoadConfig, env_schema
from rakempc.driving.scenario_files import path_of
from rakempc.envs.commonroad.car import Car
from rakempc.envs.commonroad.elements import ScenarioError
from rakempc.envs.commonroad.reader import Scenario, read_bytes, read_scenario
from rakempc.envs.commonroad.solution import solution_file
from rakempc.envs.motion import bicycle
from rakempc.envs.scene import Vehicle
from rakempc.experiments.data.manifest import digest_of
from rakempc.experiments.data.results import Run, as_run, file_name, grouped
from rakempc.platform.errors import Refusal
from rakempc.platform.folder import Folder

_STATE, _CONTROL = ["x", "y", "heading", "speed"], ["acceleration", "steering"]
# Versions before 0.5 drove this bicycle, whose steering could jump.
_OLDER_VERSIONS = ("0.1.", "0.2.", "0.3.", "0.4.")
_OLDER_CAR = Vehicle(half_wheelbase=1.29, max_braking=8.0, max_acceleration=3.5, max_steering=0.9)
_OLDER_SUBSTEP = 0.25


class Exported(NamedTuple):
    files: list[str]
    missing: list[str]  # a sentence for each episode that has no file
    by_older_car: int  # how many files hold a trajectory that the benchmark's car did not drive


def export(
    run: Run | str | Path,
    output: str | Path,
    point: str | None = None,
    scenarios: str | Path | None = None,
) -> Exported:
    """Several points get a folder each. `scenarios` is where their files are, if they moved."""
    run = as_run(run)
    points = _points(run, point)
    sources = {name: Path(scenarios or e["config"]["env"]["path"]) for name, e in points.items()}
    top, contents, missing, older = Folder(output), dict[tuple[str, str], bytes](), [], 0
    for name, entry in points.items():
        own = pc.field("point") == name
        rows = run.episodes(["seed", "error", "version"], own).to_pylist()
        episodes = {row["seed"]: row for row in rows}
        steps = grouped(run.steps(["seed", "step", *_STATE, *_CONTROL], own), ["seed"])
        for file, (seed, digest) in entry["files"].items():
            episode = episodes.get(seed, {"error": "it has not run; rerun the run's command"})
            try:
                if episode["error"] or (seed,) not in steps:
                    raise ScenarioError(episode["error"] or "its steps are not in the run folder")
                scenario = _scenario(sources[name], file, digest)
            except ScenarioError as error:
                missing.append(f"{name}, {file}: {str(error).removeprefix(f'{file}: ')}")
                continue
            is_older = episode["version"].startswith(_OLDER_VERSIONS)
            older += is_older
            states = _states(scenario, steps[seed,], entry["config"]["env"]["delay"], is_older)
            below = file_name(name) if len(points) > 1 else ""
            contents[below, file] = solution_file(scenario, states)
    if not contents:
        raise Refusal(f"no episode of {run} can be exported. {missing[0]}")
    folders = {below: Folder(top.below(below)) if below else top for below, _ in contents}
    for below, file in contents:
        if b"<CommonRoadSolution" not in (folders[below].read(file) or b"<CommonRoadSolution"):
            raise Refusal(f"{folders[below].shown(file)} exists and is no solution: change -o")
    for (below, file), content in contents.items():
        folders[below].make()
        folders[below].write(file, content)
    return Exported([folders[below].shown(file) for below, file in contents], missing, older)


def _points(run: Run, chosen: str | None) -> dict[str, dict[str, Any]]:
    points = run.points if chosen is None else {chosen: run.entry(chosen)}
    found = {n: e for n, e in points.items() if env_schema(e["config"]["env"]) is CommonRoadConfig}
    if found:
        return found
    envs = ", ".join(sorted({entry["config"]["env"]["name"] for entry in points.values()}))
    raise Refusal(
        f"{chosen or run} has no CommonRoad episode to export, as its env is {envs}. "
        "Only a run with env=commonroad has solutions"
    )


def _scenario(source: Path, file: str, digest: str) -> Scenario:
    if not (path := path_of(source, file)).exists():
        raise ScenarioError(f"{path} is gone; say where it is with --scenarios")
    if digest_of(content := read_bytes(path)) != digest:
        raise ScenarioError(f"{path} is not the file that was driven; name that with --scenarios")
    return read_scenario(path, content)


def _states(scenario: Scenario, steps: pa.Table, delay: float, is_older: bool) -> np.ndarray:
    """The record lacks the wheels' angle, so the controls are applied again."""
    steps = steps.sort_by("step")
    states, controls = (np.column_stack(steps.select(c).columns) for c in (_STATE, _CONTROL))
    if is_older:
        substeps = math.ceil(scenario.dt / _OLDER_SUBSTEP)
        vehicle = _OLDER_CAR._replace(dt=scenario.dt, substeps=substeps)
        states = np.vstack([states, bicycle.drive(states[-1], controls[-1], vehicle)])
        angles = np.clip(controls[:, 1], -vehicle.max_steering, vehicle.max_steering)
        return np.column_stack([states, np.append(angles, angles[-1])])
    car = Car(scenario.ego, scenario.yaw_rate, scenario.dt, delay)
    rows = [[*car.state, car.steering]]
    for control in controls:
        car.drive(control)
        rows.append([*car.state, car.steering])
    return np.array(rows)
