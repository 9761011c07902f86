"""Free slopes: the classical linear mixed model, with correlated intercepts and slopes."""
