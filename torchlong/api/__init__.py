"""What users call: fit, load, and the Fit that they hold."""
