"""What a fitted model answers: new subjects, forecasts, standard errors and simulated cohorts."""
