"""Statistics beyond plain means: weighted episodes, frontiers, and what is established."""
