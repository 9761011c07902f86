"""Shapes and scores on one clock, from which each may depart."""
