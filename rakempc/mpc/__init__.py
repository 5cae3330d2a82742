"""Beliefs, scenario trees, the driving problem and the policies built on them."""

from rakempc.mpc.policy import Decision, Policy

__all__ = ["Decision", "Policy"]
