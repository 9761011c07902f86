"""What follows from a model with values: simulated cohorts."""
