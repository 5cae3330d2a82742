"""The Ray actor: confines itself to its device, builds a worker, and dies if that worker hangs."""

import faulthandler
import os
import pkgutil
import sys
import time
import traceback
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

from rakempc.platform.cards import UnusableGpu
from rakempc.platform.compile_cache import cache_folder
from rakempc.platform.devices import Share
from rakempc.platform.errors import Refusal, StorageError
from rakempc.platform.sources import Sources


@dataclass(frozen=True)
class Recipe:
    """Plain data only, so that nothing imports JAX before the actor is confined."""

    worker: str  # "module:name", called with a Watchdog and `arguments`
    share: Share
    timeout: float
    arguments: dict[str, Any] = field(default_factory=dict)
    environment: dict[str, str] = field(default_factory=dict)
    import_paths: tuple[str, ...] = ()
    sources: tuple[Sources, ...] = ()
    cache_dir: str | None = None  # where those are unpacked


@dataclass(frozen=True)
class Failure:
    message: str
    details: str = ""
    actor: Hashable = None  # its own key among those that it holds, if it lives on
    is_actors_fault: bool = False  # it failed a task that works, or may have, and was replaced


class Watchdog:
    """Ends the process unless fed. It runs outside the interpreter, so it catches any hang."""

    def __init__(self, timeout: float) -> None:
        self.timeout, self.rearm_at = timeout, 0.0

    def feed(self, extra: float = 0.0) -> None:
        now, slack = time.monotonic(), min(self.timeout / 10, 2.0)
        if extra or now >= self.rearm_at:  # arming starts a thread, so not at every step
            faulthandler.dump_traceback_later(self.timeout + slack + extra, exit=True, file=2)
            self.rearm_at = 0.0 if extra else now + slack

    def rest(self) -> None:
        faulthandler.cancel_dump_traceback_later()
        self.rearm_at = 0.0


class Actor:
    def start(self, recipe: Recipe) -> Refusal | str:
        """Ray's name for the node, or why the actor is of no use there."""
        import ray

        node = ray.get_runtime_context().get_node_id()
        os.environ.update(recipe.environment)
        sys.path.extend(path for path in recipe.import_paths if path not in sys.path)
        recipe.share.confine()
        self.watchdog = Watchdog(recipe.timeout)
        try:
            for sources in recipe.sources:
                sources.make_importable(cache_folder(recipe.cache_dir) / "modules")
            self.worker = pkgutil.resolve_name(recipe.worker)(self.watchdog, **recipe.arguments)
        except UnusableGpu as unusable:
            unusable.node = node
            return unusable
        except Refusal as refusal:
            return refusal
        except Exception as error:
            return Refusal(f"an actor on {os.uname().nodename} could not start: {error!r}")
        return node

    def run(self, task: Any) -> Any:
        self.watchdog.feed()
        try:
            return self.worker(task)
        except StorageError as error:
            return error
        except (Exception, SystemExit) as error:
            return Failure(f"{type(error).__name__}: {error}", traceback.format_exc())
        finally:
            self.watchdog.rest()
