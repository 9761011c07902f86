"""Death or dropout, whose hazard reads the trajectory: the joint model."""
