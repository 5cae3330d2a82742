"""The closed loop, metrics, statistics, reports, benchmarks and the command line."""

from functools import partial

from rakempc import moved

__getattr__ = partial(moved.attribute, __name__)
