"""Traffic from a recording, which is replayed as it was or reacts to the ego."""

from rakempc.envs.recorded.reactive import Reactive
from rakempc.envs.recorded.replay import Replay

TRAFFIC = {"replay": Replay, "reactive": Reactive}


class ScenarioError(ValueError):
    """A recorded scenario cannot be used."""


def require_traffic(kind: str) -> str:
    if kind not in TRAFFIC:
        raise ValueError(f"traffic must be {' or '.join(TRAFFIC)}, not {kind!r}")
    return kind
