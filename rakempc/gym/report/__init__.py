"""What the report of any env adds: bands over time, and episodes with their planned trees."""
