"""What makes an experiment of any gymnasium env: its spaces, its return, and its plans."""
