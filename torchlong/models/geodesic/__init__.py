"""A geodesic of any manifold, and curves parallel to it (Schiratti 2017, §2 and §3)."""
