"""A run's report: one page that needs no network to open, and no OpenGL to make or to see."""
