"""One episode to look at, as a GIF or as a page."""
