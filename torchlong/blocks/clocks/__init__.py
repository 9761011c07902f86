"""Clocks: how far along a subject is at a time."""
