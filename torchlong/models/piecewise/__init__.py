"""Trajectories that are geodesic by pieces (Chevallier 2019, §2 and §4)."""
