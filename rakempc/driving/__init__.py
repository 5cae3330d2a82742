"""What makes an experiment a driving one: its metrics, recordings, viewer and export."""
