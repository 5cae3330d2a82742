"""What a run folder holds, in this version and in earlier ones, and how to read it."""
