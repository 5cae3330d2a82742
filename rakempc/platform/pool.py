"""Keeps a pool of actors busy, one task each, while actors and nodes come and go."""

import math
import time
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field, replace
from queue import Empty, SimpleQueue
from typing import Any, Protocol

import ray
from ray.exceptions import RayError

from rakempc.platform.actor import Actor, Failure, Recipe
from rakempc.platform.cards import UnusableGpu
from rakempc.platform.devices import A_GPU, Share
from rakempc.platform.errors import Refusal, StorageError
from rakempc.platform.health import Health
from rakempc.platform.supply import PATIENCE_SECONDS, Supply

_POLL_SECONDS = 0.5
_AT_ONCE = 32  # answers before new tasks, or actors that finish together all wait for the last
_SURVEY_SECONDS = 2.0
_FAILED_STARTS = 5


class Work(Protocol):
    """A source of tasks, and the place where their results go. It may be `Probing` too."""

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
    share: Share
    node: str | None = None  # once it has started
    up: bool = False  # once it is warm, too
    leaving: bool = False
    task: Any = None
    since: float = field(default_factory=time.monotonic)
    held: set[Hashable] = field(default_factory=set)
    key: Hashable = None
    is_sound: bool | None = None  # whether its last task or probe worked
    doubt: tuple[Any, Failure | None] | None = None  # the task that it failed, until it is examined
    is_idled: bool = False  # it is bad, and stays so that its node gets no other


class Pool:
    def __init__(
        self,
        recipe: Recipe,
        actors: int | None = None,
        wait: bool = False,
        supply: Supply | None = None,
    ) -> None:
        """`actors=None` fills the cluster. With `wait`, an autoscaler supplies what is missing.
        A `supply` chooses the actors' share, in place of the recipe."""
        self.recipe, self.actors, self.wait = recipe, actors, wait
        self.supply = supply or Supply([recipe.share])
        self.members: list[_Member] = []
        # Actors whose card is of no use stay, or Ray would give that card to the next one.
        self.stranded: list[tuple[_Member, UnusableGpu]] = []
        self.calls: dict[Future[Any], _Member] = {}
        self.answered: SimpleQueue[Future[Any]] = SimpleQueue()
        self.recipes: dict[Share, Any] = {}  # in Ray's store, as they may hold a user's modules
        self.failed_starts, self.surveyed = 0, -math.inf
        self.health, self.hired = Health(), 0
        self.actor_class: Any = ray.remote(num_cpus=1)(Actor)
        self.warm_up: Any = None
        self.settled: Share | None = None
        if not wait:
            self._try_gpu_if_too_few()
            self.supply.require(actors or 1)

    def assemble(self, warm_up: Any, tick: Callable[[int], None]) -> int:
        """For a benchmark: wait until all actors are up, are of one kind and have each run the
        task `warm_up`. Returns their number."""
        self.warm_up, wanted = warm_up, 1
        while True:
            if self._is_due():
                share, room, _ = self.supply.room()
                wanted = self.actors or max(room, 1)
                self._staff(wanted, needed=wanted)
            up = [member for member in self.members if member.up and member.share == share]
            tick(len(up))
            if len(up) >= wanted:
                self.settled, self.surveyed = share, -math.inf
                return len(up)
            self._collect(None)

    def run(self, work: Work, exactly: int | None = None) -> None:
        """A benchmark names the actors to use `exactly`, and no task starts until all are up."""
        while not work.finished:
            if self._is_due():
                self._staff(exactly or work.waiting, exactly)
            up = [m for m in self.members if m.up and not (m.leaving or m.is_idled)][:exactly]
            team = exactly or len(self.members)
            for member in up if len(up) >= (exactly or 0) else []:
                if member.task is None and member.doubt:
                    self._examine(member, work)
                elif member.task is None and (task := work.take(member.held, team)) is not None:
                    self._send(member, task)
            work.tick(len(up))
            self._collect(work)

    def close(self) -> None:
        for member in list(self.members):
            self._dismiss(member)
        self._release_stranded()

    def capacity(self) -> int:
        return self.supply.room(self.settled).actors

    def new_actor(self, share: Share) -> Any:
        return self.actor_class.options(num_gpus=share.gpus).remote()

    def _is_due(self) -> bool:
        if is_due := time.monotonic() - self.surveyed >= _SURVEY_SECONDS:
            self.surveyed = time.monotonic()
        return is_due

    def _staff(self, useful: int, needed: int | None) -> None:
        """Ask for the actors that the work can use. It cannot start with fewer than `needed`."""
        self._give_up_after_the_last_card()
        share, room, gpu_nodes = self.supply.room(self.settled)
        shares = [self.settled] if self.settled else self.supply.shares
        # Actors that find no room stay pending, which is what makes an autoscaler add nodes.
        wanted = {share: needed or min(self.actors or room + self.wait * (room + 1), useful)}
        if self.wait and not self.settled:
            wanted.setdefault(shares[0], 1)
        if all(member.is_idled for member in self.members if member.up):  # the good ones are gone
            for member in [member for member in self.members if member.is_idled]:
                self._dismiss(member)
        for member in list(self.members):
            # Cores that began before the GPUs came go on, unless they are in the way.
            helps = member.up and not (self.actors or needed or member.node in gpu_nodes)
            member.leaving = member.share not in wanted and not (helps or member.doubt)
            if member.leaving and not (member.up and member.task is not None):
                self._dismiss(member)
        for kind, count in wanted.items():
            for _ in range(count - sum(member.share == kind for member in self.members)):
                self._hire(kind)
        if self.stranded and any(member.up and member.share.gpus for member in self.members):
            why = self.stranded[0][1]
            if needed and needed > room and not self.wait:
                raise Refusal(f"need {needed} actor(s), but only {room} have a GPU to use: {why}")
            self.supply.say(f"going on with the other GPUs, since {why}")
        pending = [member.since for member in self.members if member.node is None]
        if len(self.members) - len(pending) < (needed or 1):
            is_held = room >= (needed or 1)
            if not is_held or time.monotonic() - min(pending, default=math.inf) > PATIENCE_SECONDS:
                self.supply.say_what_is_missing(needed or self.actors or 1, shares, is_held)

    def _hire(self, share: Share) -> None:
        if share not in self.recipes:
            self.recipes[share] = ray.put(replace(self.recipe, share=share))
        self.hired += 1
        member = _Member(self.new_actor(share), share, held={A_GPU} if share.gpus else set())
        member.key = ("actor", self.hired)
        member.held.add(member.key)
        self.members.append(member)
        self._expect(member, member.handle.start.remote(self.recipes[share]))

    def _dismiss(self, member: _Member) -> None:
        ray.kill(member.handle)
        self.members.remove(member)
        self.calls = {call: other for call, other in self.calls.items() if other is not member}

    def _send(self, member: _Member, task: Any) -> None:
        member.task, member.since = task, time.monotonic()
        self._expect(member, member.handle.run.remote(task))

    def _expect(self, member: _Member, reference: Any) -> None:
        """`ray.wait` would go through every open call for each answer."""
        call = reference.future()
        self.calls[call] = member
        call.add_done_callback(self.answered.put)

    def _try_gpu_if_too_few(self) -> None:
        """Too few GPUs are no reason to refuse, if JAX could not use them anyway."""
        share, room, _ = self.supply.room()
        if share != self.supply.shares[-1] and room < (self.actors or 1):
            for _ in range(room):
                self._hire(share)
            deadline = time.monotonic() + 3 * PATIENCE_SECONDS
            while self.calls and time.monotonic() < deadline:
                self._collect(None)
            self.close()

    def _collect(self, work: Any) -> None:
        answered = []
        with suppress(Empty):
            answered.append(self.answered.get(timeout=_POLL_SECONDS))
            while len(answered) < _AT_ONCE:
                answered.append(self.answered.get_nowait())
        for call in answered:
            if (member := self.calls.pop(call, None)) is None:
                continue  # dismissed since
            task, member.task = member.task, None
            try:
                result = call.result()
            except RayError as error:
                result = self._lose(member, task, error)
            except (Refusal, StorageError) as error:  # over ray://, one that is returned is raised
                result = error
            member.is_sound = not isinstance(result, Failure) if member.up else None
            if not member.up:
                self._welcome(member, result)
            elif isinstance(result, Refusal | StorageError):
                raise result
            elif work and member.doubt:
                self._judge(member, work, is_healthy=bool(member.is_sound))
            elif work and isinstance(result, Failure):
                self._doubt(member, work, task, replace(result, actor=member.key))
            elif work:
                if hasattr(work, "probe_from"):
                    self.health.worked(work, task)
                work.done(task, result)

    def _doubt(self, member: _Member, work: Any, task: Any, failure: Failure) -> None:
        is_unclear = hasattr(work, "probe_from") and not work.is_known_to_fail(task)
        if is_unclear and member in self.members and not self.health.is_hopeless:
            member.doubt = task, failure
        else:
            work.failed(task, failure)

    def _examine(self, member: _Member, work: Any) -> None:
        assert member.doubt
        if not hasattr(work, "probe_from"):
            member.doubt = None
        elif (probe := self.health.probe_for(work, member.doubt[0])) is not None:
            self._send(member, probe)
        # Another actor's first task may yet give one.
        elif not any(m.task is not None and m.is_sound is None for m in self.members):
            self._judge(member, work, is_healthy=not self.health.may_guess(len(self.members)))

    def _judge(self, member: _Member, work: Any, is_healthy: bool) -> None:
        (task, failure), member.doubt, health = member.doubt or (None, None), None, self.health
        health.bad[member.node] = 0 if is_healthy else health.bad[member.node] + 1
        if failure:
            work.failed(task, replace(failure, is_actors_fault=not is_healthy))
        if is_healthy or member not in self.members:
            return
        if not health.is_past_saving(member.node):
            self._dismiss(member)
            self.surveyed = -math.inf
        elif any(other.is_sound for other in self.members):
            member.is_idled = True
            self.supply.say("an actor is left idle, as every new one on its node fails")
        else:
            health.is_hopeless = True

    def _welcome(self, member: _Member, result: Any) -> None:
        """It has started or warmed up. A warm-up that failed is left for the work to meet again."""
        if member not in self.members:
            return
        if isinstance(result, UnusableGpu):
            self._strand(member, result)
        elif isinstance(result, Refusal):
            raise result
        elif member.node is None and self.warm_up is not None:
            member.node = result
            self._send(member, self.warm_up)
        else:
            member.node, member.up, self.failed_starts = member.node or result, True, 0
            if self.health.bad[member.node] and self.health.probes and not self.health.is_hopeless:
                member.doubt = None, None  # it stands in for a bad one, and may be no better
        if isinstance(result, UnusableGpu) or len(self.supply.shares) > 1:
            self.surveyed = -math.inf  # its node may have brought a better kind

    def _strand(self, member: _Member, why: UnusableGpu) -> None:
        self.members.remove(member)
        self.stranded.append((member, why))
        self.supply.broken[why.node] += 1
        self._give_up_after_the_last_card()

    def _give_up_after_the_last_card(self) -> None:
        """One broken card says nothing about the others."""
        for member, why in self.stranded[:1]:
            if member.share not in self.supply.shares or not self.supply.room(member.share).actors:
                self._release_stranded()
                self.supply.give_up(member.share, why)

    def _release_stranded(self) -> None:
        for member, _ in self.stranded:
            ray.kill(member.handle)
        self.stranded = []
        self.supply.broken.clear()

    def _lose(self, member: _Member, task: Any, error: RayError) -> Failure:
        self._dismiss(member)
        if task is None:
            self.failed_starts += 1
            none_up = not any(other.up for other in self.members)
            if none_up and self.failed_starts >= _FAILED_STARTS + len(self.members):
                raise Refusal(
                    f"actors keep dying as they start. Is rakempc installed on every node? {error}"
                )
        elif not member.up:
            self.warm_up = None
        timeout, message = self.recipe.timeout, "its actor died"
        if time.monotonic() - member.since >= timeout:
            message += f", or hung for over {timeout:g} s (cluster.timeout)"
        return Failure(message, str(error))
