"""What the geodesic and the piecewise models share, since both observe numbers."""
