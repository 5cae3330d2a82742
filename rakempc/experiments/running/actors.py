"""The Ray and the actors of one command. They start when first needed, and then stay warm."""

import os
import sys
from contextlib import ExitStack, closing
from functools import cached_property
from typing import Any, Self

from rakempc import domains
from rakempc.conf.schema import CommonConfig
from rakempc.experiments.config import targets
from rakempc.experiments.config.checks import DEVICE_OF
from rakempc.experiments.config.points import targets_of
from rakempc.experiments.running.backlog import Backlog
from rakempc.experiments.running.progress import Progress
from rakempc.platform import sources
from rakempc.platform.actor import Recipe
from rakempc.platform.cluster import connect
from rakempc.platform.compile_cache import cache_folder
from rakempc.platform.devices import Share, shares_for
from rakempc.platform.errors import Refusal
from rakempc.platform.store import Store


class Actors:
    def __init__(self, store: Store, configs: list[CommonConfig]) -> None:
        """`configs` show which modules and devices the work will need."""
        self.store, self.configs, self._stack = store, configs, ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *raised: Any) -> None:
        self._stack.__exit__(*raised)

    @cached_property
    def progress(self) -> Progress:
        compiles = any(domains.named(c.domain).compile_key(c) for c in self.configs)
        return self._stack.enter_context(Progress(str(self.store.folder), 0, 0, compiles))

    @cached_property
    def pool(self) -> Any:
        return self._stack.enter_context(closing(self.new_pools([self.configs])[0]))

    def new_pools(self, teams: list[list[CommonConfig]]) -> list[Any]:
        return _pools(teams, self.progress, self._is_private)

    def work_off(self, backlog: Backlog) -> None:
        self.pool.run(backlog)

    @cached_property
    def _is_private(self) -> bool:
        return self._stack.enter_context(connect(self.configs[0].cluster.address))


def _pools(
    teams: list[list[CommonConfig]],
    progress: Progress,
    private: bool,
) -> list[Any]:
    """One for each list of configs. None has an actor yet, but all have room or will wait."""
    # Only after `connect` has set the switches that Ray reads on import.
    from rakempc.platform.pool import Pool
    from rakempc.platform.supply import Supply

    cluster = teams[0][0].cluster
    configs = [config for team in teams for config in team]
    names = {name for config in configs for name in targets_of(config)}
    names |= {str(metric._target_) for metric in configs[0].metrics.values()}
    # A Ray that the caller started may be this machine's, or a cluster.
    is_here = cluster.address is None
    if private and "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ:
        progress.warn("this Ray job uses one node only; cluster.address=auto gives it the cluster")
    cache_dir = str(cache_folder(cluster.cache_dir)) if is_here else cluster.cache_dir
    recipe = Recipe(
        "rakempc.experiments.running.worker:Worker",
        Share(gpus=0),
        cluster.timeout,
        {
            "cache_dir": cache_dir,
            "encodes": True,
            "pickles": targets.pickled(names),
        },
        # A private Ray has a home of its own, but credentials are in the user's.
        {"HOME": os.path.expanduser("~")} if private else {},
        tuple(map(os.path.abspath, sys.path)) if is_here else (os.getcwd(),),
        () if private else _own_modules(names, progress),
        cache_dir,
    )
    supplies = {
        device: Supply(shares_for(device, cluster.gpu_fraction), progress.say)
        for device in (cluster.device, "cpu", "gpu")
    }
    return [
        Pool(
            recipe,
            max(config.cluster.actors or 0 for config in team) or None,
            cluster.wait,
            supplies[_device_of(team) or cluster.device],
        )
        for team in teams
    ]


def _device_of(team: list[CommonConfig]) -> str | None:
    """The one that a back end insists on."""
    needed = {DEVICE_OF.get(config.solver.backend): config.solver.backend for config in team}
    if "cpu" in needed and "gpu" in needed:
        raise Refusal(
            f"solver.backend: {needed['cpu']} needs actors on cores and {needed['gpu']} on GPUs, "
            "so run them with two commands into the same output"
        )
    return next(filter(None, needed), None)


def _own_modules(names: set[str], progress: Progress) -> tuple[sources.Sources, ...]:
    try:
        return sources.pack(module for name in names for module in targets.modules_of(name))
    except (Refusal, OSError) as error:
        progress.warn(f"every node needs its own copy of your modules, as none is sent: {error}")
        return ()
