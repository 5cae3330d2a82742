"""From a config to a report, for any `domain`: sweeps, the closed loop, storage and statistics."""

from functools import partial

from rakempc import moved

__getattr__ = partial(moved.attribute, __name__)
