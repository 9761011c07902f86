"""A geodesic of diffeomorphisms acting on a template (Bône 2018, §3)."""
