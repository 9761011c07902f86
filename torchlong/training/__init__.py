"""Running a fit: from the user's options, through the sampler and its checkpoints, to a result."""
