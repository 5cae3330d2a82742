"""Frontiers: how each policy trades safety or comfort for progress."""
