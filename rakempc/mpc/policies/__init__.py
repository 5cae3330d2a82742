"""The stages put together, compiled, and run on batches of episodes."""
