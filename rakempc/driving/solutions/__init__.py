"""CommonRoad solution files: written from a run, and scored by the official checker."""
