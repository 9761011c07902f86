"""Curves: where a subject is at a stage."""
