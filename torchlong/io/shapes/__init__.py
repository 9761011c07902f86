"""Shapes in files: meshes, neuroimaging surfaces and label volumes."""
