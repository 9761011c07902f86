"""What a fitted model answers: new subjects, forecasts, precision, and simulated cohorts."""
