"""From files and overrides to checked points. Nothing heavy is imported, so mistakes show early."""
