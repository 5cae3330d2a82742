"""The HTML report, the terminal summary and the replay."""
