"""What driving asks of a config. Nothing heavy is imported, so mistakes show early."""
