"""From files and overrides to checked points. It imports nothing heavy, so mistakes show at once."""
