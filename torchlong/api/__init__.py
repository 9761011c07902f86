"""What users call: fit, load, check and prepare, and the Fit that they hold."""
