"""What many road users and a long road cost the simulator, and what they cost to record."""

import json
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow.compute as pc

from rakempc.envs.stories.simulator import TrafficVectorEnv
from rakempc.experiments.config.compose import build_config
from rakempc.experiments.domain import CPU_BATCH
from rakempc.experiments.running.chunk import Chunk
from rakempc.experiments.running.worker import Worker
from rakempc.platform.actor import Watchdog
from rakempc.platform.folder import as_parquet
from rakempc.platform.memory import keep_freed_memory

_TURNS, _LANES, _SPACING = 9, 3, 25.0


def three_lanes(users: int, reactive: bool) -> dict[str, Any]:
    """The ego amid that many, a car every 25 m in each lane."""
    story = {"road": {"lanes": _LANES, "speed_limit": 15}, "ego": {"speed": 12}}
    each = users // _LANES
    behind = _SPACING * (each // 2)
    if reactive:  # one or two would stand where the ego does, and are left out
        stretch = {"from": -behind, "to": _SPACING * each - behind}
        return story | {"traffic": {"density": 1000 / _SPACING, **stretch}}
    x = f"{_SPACING} * (index + uniform(0.4, 0.6)) - {behind}"
    rows = {
        f"in_{k}": {"count": each, "x": x, "y": 3.5 * k, "speed": [11, 13]} for k in range(_LANES)
    }
    return story | {"users": rows}


def traffic_rows(quick: bool) -> Iterator[dict[str, Any]]:
    turns, batch = (1, 4) if quick else (_TURNS, CPU_BATCH)
    keep_freed_memory()  # as an actor does
    watchdog = Watchdog(3600)
    worker = Worker(watchdog, None)

    def run(story: dict[str, Any], turn: int, record: str = "failures") -> dict[str, float]:
        """Milliseconds for each step of an episode."""
        config = build_config({"env.story": json.dumps(story), "record": record})
        seeds, began = list(range(turn * batch, (turn + 1) * batch)), time.perf_counter()
        result = worker(Chunk(config, seeds, {"point": "bench"}, []))
        for table in filter(None, (result.steps, result.recordings)):
            as_parquet(table)
        sums = {
            n: pc.sum(result.episodes[f"{n}_s"]).as_py() for n in ("simulator", "solver", "compile")
        }
        sums["whole"] = time.perf_counter() - began - sums["compile"]
        return {name: 1e3 * seconds / len(result.steps) for name, seconds in sums.items()}

    def row(case: str, work: str, pairs: list[Any]) -> dict[str, Any]:
        """Of the turn whose ratio is the median."""
        ms, peer_ms = sorted(pairs, key=lambda pair: pair[0] / pair[1])[len(pairs) // 2]
        return {"case": case, "solver": "", "work": work, "ms": ms, "peer_ms": peer_ms}

    for case, reactive in (("reactive", True), ("scripted", False)):
        times = [run(three_lanes(48, reactive), turn) for turn in range(turns)]
        pairs = [(own["simulator"], own["solver"]) for own in times]
        yield row(case, "a step with 48 users; peer: the replan", pairs)
        stories = three_lanes(120, reactive), three_lanes(12, reactive)
        yield row(case, "a step with 120 users; peer: with 12", _in_turns(stories, turns, batch))
    bends = ([{"at": 20, "radius": radius, "degrees": 180}] for radius in (1e4, 1e3))
    few = three_lanes(6, False)
    roads = tuple(few | {"road": few["road"] | {"bends": own}} for own in bends)
    yield row("one bend", "a step on 31 km; peer: on 3.1 km", _in_turns(roads, turns, batch))
    many, modes = three_lanes(126, True), ("none", "failures", "all")
    times = [{mode: run(many, turn, mode)["whole"] for mode in modes} for turn in range(turns)]
    for mode in modes[1:]:
        pairs = [(own[mode], own["none"]) for own in times]
        yield row("126 users", f"a run's step with record={mode}; peer: none", pairs)
    watchdog.rest()


def _in_turns(stories: tuple[Any, ...], turns: int, batch: int) -> list[list[float]]:
    """The simulator alone, its reset included, under an ego that coasts."""

    def ms(envs: TrafficVectorEnv, seed: int) -> float:
        began = time.perf_counter()
        envs.reset(seed=seed)
        for _ in range(envs.steps):
            envs.step(np.zeros((batch, 2)))
        return 1e3 * (time.perf_counter() - began) / (envs.steps * batch)

    envs = [TrafficVectorEnv(batch, story) for story in stories]
    return [[ms(own, turn * batch) for own in envs] for turn in range(turns + 1)][1:]
