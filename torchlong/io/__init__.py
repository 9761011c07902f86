"""Files: tables, meshes and run folders."""
