"""Hydra config groups. Their schema and defaults are the dataclasses of experiments.config."""
