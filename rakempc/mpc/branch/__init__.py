"""From futures to a scenario tree. `interface.py` is all that a branching rule needs."""
