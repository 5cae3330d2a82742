"""Nothing: its schema has only keys that always apply, or that the policy takes as options."""

from rakempc.experiments.config.rules import Rules

RULES = Rules()
