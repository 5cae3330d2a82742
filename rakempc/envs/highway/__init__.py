"""Farama's highway-env behind the Scene, with its roads and traffic as they are."""

from rakempc.envs.highway.env import make_highway_env

__all__ = ["make_highway_env"]
