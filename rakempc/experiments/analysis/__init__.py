"""Estimates with their intervals, what is established, and what a run cost to compute."""
