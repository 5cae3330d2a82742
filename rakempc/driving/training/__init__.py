"""`rakempc train`: from a run's recordings to the file of a learned predictor."""
