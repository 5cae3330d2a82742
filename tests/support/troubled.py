"""Real environments and workers with a fault built in, for the actors of the fault tests."""

import os
import signal
import time

import gymnasium

from rakempc.envs.stories.simulator import TrafficEnv
from rakempc.platform.cards import UnusableGpu


class Troubled(gymnasium.Wrapper):
    """Slow, so that a test can interrupt it. The seeds in TROUBLE misbehave in mid-episode."""

    def __init__(self, pause=0.0):
        super().__init__(TrafficEnv(story="crossing", duration=2.0))
        self.pause = pause

    def reset(self, *, seed=None, options=None):
        faults = dict(entry.split(":") for entry in os.environ.get("TROUBLE", "").split())
        self.fault = faults.get(str(seed))
        return super().reset(seed=seed, options=options)

    def step(self, action):
        time.sleep(600 if self.fault == "hang" else self.pause)
        if self.fault == "raise":
            raise RuntimeError("the [wheel] <b>came</b> off")
        if self.fault == "die":
            os.kill(os.getpid(), signal.SIGKILL)
        return super().step(action)


def reporter(watchdog, broken=()):
    """A worker that answers with the environment that its actor was given."""
    if (card := os.environ.get("CUDA_VISIBLE_DEVICES")) in broken:
        raise UnusableGpu(f"card {card} fell off the bus")
    names = ("CUDA_VISIBLE_DEVICES", "XLA_CLIENT_MEM_FRACTION", "JAX_PLATFORMS", "PJRT_NPROC")
    return lambda task: {name: os.environ.get(name) for name in names}
