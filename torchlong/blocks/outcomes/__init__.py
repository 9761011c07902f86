"""Outcomes: how likely the observations are, given the curves."""
