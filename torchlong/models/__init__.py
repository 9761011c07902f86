"""The models: their priors, noise and starting values."""
