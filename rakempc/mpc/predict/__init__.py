"""From a Scene to the futures of its road users. `interface.py` is all that a predictor needs."""
