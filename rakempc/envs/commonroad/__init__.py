"""CommonRoad scenario files, formats 2018b and 2020a, as a gymnasium environment."""
