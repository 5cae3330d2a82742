"""From a scenario tree to a problem and its guess. `interface.py` is for terms and vehicles."""
