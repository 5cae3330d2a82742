"""One batch of episodes: run in closed loop, and scored on a user's metrics."""
