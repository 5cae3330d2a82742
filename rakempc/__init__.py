"""Scenario-tree model predictive control, from the linear algebra to the cluster."""

__version__ = "0.1.0"
