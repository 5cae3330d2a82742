"""What such an experiment asks of a config."""
