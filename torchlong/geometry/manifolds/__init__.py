"""Riemannian manifolds for the geodesic model. :mod:`torchlong.geometry` exports them."""
