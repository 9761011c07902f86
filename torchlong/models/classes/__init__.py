"""Latent classes, each with its own trajectory. A subject's class is the last of their effects."""
