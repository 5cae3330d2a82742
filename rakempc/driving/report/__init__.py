"""What the report of a driving run adds: frontiers, and episodes for the viewer."""
