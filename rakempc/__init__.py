"""Scenario-tree model predictive control, from the linear algebra to the cluster."""

from rakempc import moved

__version__ = "0.3.0"

moved.keep_importable()
