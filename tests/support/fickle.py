"""Policies that fail by the state of their process, and not by their episode."""

import os
from pathlib import Path

import numpy as np

from rakempc.mpc import Decision

_state = {"batches": 0, "is_broken": False}


class Fickle:
    """`how` says which actors go bad. The folder `notes` is shared by all."""

    def __init__(self, how, notes):
        self.how, self.notes = how, Path(notes)

    def reset(self, seen):
        if b"ray::" not in Path("/proc/self/cmdline").read_bytes():
            return
        (self.notes / str(os.getpid())).touch()
        if not _state["batches"]:
            _state["rank"] = len(list(self.notes.iterdir()))
        _state["batches"] += 1
        _state["is_broken"] |= {
            "born": not any(int(path.name) < os.getpid() for path in self.notes.iterdir()),
            "worn": _state["batches"] > 6,
            "poisoned": (abs(seen - np.random.default_rng(21).normal()) < 1e-12).any(),
            "all but one": _state["rank"] > 1,
            "all": True,
        }[self.how]

    def act(self, seen, active):
        if _state["is_broken"]:
            raise RuntimeError("the device fell off the bus")
        return Decision(np.clip(-0.5 * seen, -1, 1))
