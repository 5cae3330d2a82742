"""Drives one car from a loop of the user's own.

    planner = Planner(budget_ms=2)
    while True:
        acceleration, steering = planner.plan(scene).control

It is a TreePolicy with a batch of one. The compiled replan cannot read a clock, so a budget is
kept by allowing it only as many iterations as are expected to fit.
"""

from rakempc.mpc.planner.plan import Plan, PlannedTree
from rakempc.mpc.planner.planner import Planner

__all__ = ["Plan", "PlannedTree", "Planner"]
