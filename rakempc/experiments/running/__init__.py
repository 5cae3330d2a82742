"""From the points of a command to episodes in a folder, by way of Ray actors."""
