"""The Ray and the actors of one command. They start when first needed, and then stay warm."""

from contextlib import ExitStack, closing
from functools import cached_property
from typing import Any, Self

from rakempc.experiments.config.schema import Config
from rakempc.experiments.episodes.factory import compile_key
from rakempc.experiments.running.backlog import Backlog
from rakempc.experiments.running.pools import make_pools
from rakempc.experiments.running.progress import Progress
from rakempc.platform.cluster import connect
from rakempc.platform.store import Store


class Crew:
    def __init__(self, store: Store, configs: list[Config]) -> None:
        """`configs` show which modules and devices the work will need."""
        self.store, self.configs, self._stack = store, configs, ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *raised: Any) -> None:
        self._stack.__exit__(*raised)

    @cached_property
    def progress(self) -> Progress:
        compiles = any(map(compile_key, self.configs))
        return self._stack.enter_context(Progress(str(self.store.folder), 0, 0, compiles))

    @cached_property
    def pool(self) -> Any:
        return self._stack.enter_context(closing(self.new_pools([self.configs])[0]))

    def new_pools(self, teams: list[list[Config]]) -> list[Any]:
        return make_pools(teams, self.progress, self._is_private)

    def drive(self, backlog: Backlog) -> None:
        self.pool.run(backlog)

    @cached_property
    def _is_private(self) -> bool:
        return self._stack.enter_context(connect(self.configs[0].cluster.address))
