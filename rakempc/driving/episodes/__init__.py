"""One batch of episodes: built from a config, driven, scored and recorded."""
