"""The HTML report and the terminal's summary."""
