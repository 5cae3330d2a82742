"""Keeps a pool of actors busy, one task each, while actors and nodes come and go."""

import math
import time
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, Protocol

import ray
from ray.exceptions import RayError

from rakempc.platform.actor import Actor, Failure, Recipe
from rakempc.platform.errors import Refusal, StorageError

_POLL_SECONDS = 0.5
_SURVEY_SECONDS = 2.0
_PATIENCE_SECONDS = 20.0  # for resources that exist but are held, perhaps by a dying run
_FAILED_STARTS = 5


class Work(Protocol):
    """A source of tasks, and the place where their results go."""

    @property
    def finished(self) -> bool: ...

    @property
    def waiting(self) -> int:
        """An upper bound on the tasks that are unfinished, running ones included."""

    def take(self, held: set[Hashable], actors: int) -> Any | None:
        """A task for an actor that holds these keys, if any is ready. Add its key to `held`."""

    def done(self, task: Any, result: Any) -> None: ...

    def failed(self, task: Any, failure: Failure) -> None: ...

    def tick(self, actors: int) -> None:
        """Called at least twice a second, with the number of actors that are up."""


@dataclass(eq=False)
class _Member:
    handle: Any
    up: bool = False
    task: Any = None
    since: float = 0.0
    held: set[Hashable] = field(default_factory=set)


class Pool:
    def __init__(self, recipe: Recipe, actors: int | None = None, wait: bool = False) -> None:
        """`actors=None` fills the cluster. With `wait`, an autoscaler supplies what is missing."""
        self.recipe, self.actors, self.wait = recipe, actors, wait
        self.members: list[_Member] = []
        self.calls: dict[Any, _Member] = {}
        self.failed_starts = 0
        self.actor_class = ray.remote(num_cpus=1, num_gpus=recipe.share.gpus)(Actor)
        if not wait:
            self._require_resources()

    def run(self, work: Work, exactly: int | None = None) -> None:
        """A benchmark names the actors to use `exactly`, and no task starts until all are up."""
        surveyed = -math.inf
        while not work.finished:
            if time.monotonic() - surveyed >= _SURVEY_SECONDS:
                self._grow(exactly or work.waiting)
                surveyed = time.monotonic()
            team = self.members[:exactly]
            up = [member for member in team if member.up]
            for member in up if len(up) >= (exactly or 0) else []:
                if member.task is None and (task := work.take(member.held, len(team))) is not None:
                    member.task, member.since = task, time.monotonic()
                    self.calls[member.handle.run.remote(task)] = member
            work.tick(len(up))
            for call in self._answered():
                self._collect(call, self.calls.pop(call), work)

    def close(self) -> None:
        for member in self.members:
            ray.kill(member.handle)

    def _answered(self) -> list[Any]:
        calls = list(self.calls)
        if not calls:
            time.sleep(_POLL_SECONDS)
        elif ray.wait(calls, timeout=_POLL_SECONDS)[0]:
            return ray.wait(calls, num_returns=len(calls), timeout=0)[0]
        return []

    def _collect(self, call: Any, member: _Member, work: Work) -> None:
        task, member.task = member.task, None
        try:
            result = ray.get(call)
        except RayError as error:
            self._lose(member, task, error, work)
            return
        if isinstance(result, Refusal | StorageError):
            raise result
        if task is None:
            member.up, self.failed_starts = True, 0
        elif isinstance(result, Failure):
            work.failed(task, result)
        else:
            work.done(task, result)

    def _lose(self, member: _Member, task: Any, error: RayError, work: Work) -> None:
        ray.kill(member.handle)
        self.members.remove(member)
        if task is not None:
            timeout, message = self.recipe.timeout, "its actor died"
            if time.monotonic() - member.since >= timeout:
                message += f", or hung for over {timeout:g} s (cluster.timeout)"
            work.failed(task, Failure(message, str(error)))
            return
        self.failed_starts += 1
        none_up = not any(other.up for other in self.members)
        if none_up and self.failed_starts >= _FAILED_STARTS + len(self.members):
            raise Refusal(
                f"actors keep dying as they start. Is rakempc installed on every node? {error}"
            )

    def _grow(self, useful: int) -> None:
        # One actor too many stays pending, which is what makes an autoscaler add a node.
        wanted = self.actors or self.capacity() + self.wait
        while len(self.members) < min(wanted, useful):
            member = _Member(self.actor_class.remote())
            self.members.append(member)
            self.calls[member.handle.start.remote(self.recipe)] = member

    def capacity(self) -> int:
        return sum(
            self.recipe.share.fits(node["Resources"]) for node in ray.nodes() if node["Alive"]
        )

    def _require_resources(self) -> None:
        needed, share = self.actors or 1, self.recipe.share
        supply = ray.cluster_resources()
        state = ""
        room = self.capacity()
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while room >= needed:
            supply = ray.available_resources()
            if share.fits(supply) >= needed:
                return
            if time.monotonic() > deadline:
                state, room = " free", share.fits(supply)
            time.sleep(_POLL_SECONDS)
        raise Refusal(
            f"need {needed} actor(s) with {share} each, but the cluster has "
            f"{supply.get('CPU', 0):g} CPU and {supply.get('GPU', 0):g} GPU{state}, "
            f"room for {room}. "
            "Change cluster.actors or cluster.device, or set cluster.wait=true for an autoscaler"
        )
