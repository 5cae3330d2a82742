"""The XLA back end: each pass works on all nodes, or on a whole tile of them, at once."""
