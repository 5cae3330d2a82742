"""What the cluster has room for, and so which kind of actor to use."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import ray

from rakempc.platform.devices import Share
from rakempc.platform.errors import Refusal

PATIENCE_SECONDS = 20.0  # for resources that exist but are held, perhaps by a dying run


class Room(NamedTuple):
    share: Share
    actors: int  # that fit on the nodes which are there now
    gpu_nodes: set[str]


class Supply:
    def __init__(
        self, shares: Sequence[Share], say: Callable[[str], None] = lambda message: None
    ) -> None:
        """Actors get the first of `shares` that some node has room for. The user hears `say`."""
        self.shares, self.say = list(shares), say
        self.broken: Counter[str] = Counter()  # by node, the GPU shares that proved of no use

    def room(self, only: Share | None = None) -> Room:
        nodes = {node["NodeID"]: node["Resources"] for node in ray.nodes() if node["Alive"]}
        gpu_nodes = {name for name, resources in nodes.items() if resources.get("GPU")}
        shares = [only] if only else self.shares

        def fit(share: Share) -> int:
            unusable = self.broken if share.gpus else Counter()
            return sum(max(share.fits(has) - unusable[name], 0) for name, has in nodes.items())

        rooms = [Room(share, fit(share), gpu_nodes) for share in shares]
        return next((room for room in rooms if room.actors), rooms[-1])

    def give_up(self, share: Share, why: Refusal) -> None:
        """Go on with the next kind of actor, if there is one."""
        if self.shares == [share]:
            raise Refusal(f"{why}, or set cluster.device=cpu")
        if share in self.shares:
            self.shares.remove(share)
            self.say(f"running on the cores, since {why}")

    def require(self, needed: int) -> None:
        share, room, _ = self.room()
        free, deadline = False, time.monotonic() + PATIENCE_SECONDS
        while room >= needed:
            if (available := share.fits(ray.available_resources())) >= needed:
                return
            if time.monotonic() > deadline:
                free, room = True, available
            time.sleep(0.5)
        raise Refusal(
            f"need {needed} actor(s) with {share} each, but {_holdings(free)}, room for {room}. "
            "Change cluster.actors or cluster.device, or set cluster.wait=true for an autoscaler"
        )

    def say_what_is_missing(self, needed: int, shares: Sequence[Share], is_held: bool) -> None:
        kinds = ", or else ".join(f"{share} each" for share in shares)
        self.say(f"waiting for {needed} actor(s) with {kinds}; {_holdings(is_held)}")


def _holdings(free: bool) -> str:
    found = ray.available_resources() if free else ray.cluster_resources()
    counts = f"{found.get('CPU', 0):g} CPU and {found.get('GPU', 0):g} GPU"
    return f"the cluster has {counts}{' free' * free}"
