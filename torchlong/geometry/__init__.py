"""Manifolds, diffeomorphisms defined by control points, and distances between shapes.

Results are on the device of their inputs, and differentiable by autograd. Shapes may be in 2D or
3D. Point axes come last and the others broadcast.
"""

from torchlong.geometry.distances import Distance
from torchlong.geometry.geodesic import Geodesic
from torchlong.geometry.manifolds.base import Flat, Manifold
from torchlong.geometry.manifolds.metric import MetricManifold
from torchlong.geometry.manifolds.product import Product
from torchlong.geometry.manifolds.simple import Euclidean, Logistic, Sphere
from torchlong.geometry.manifolds.spd import AffineInvariant, LogEuclidean
from torchlong.geometry.mesh import Mesh
from torchlong.geometry.registration import register, regress
from torchlong.geometry.shooting import flow, inner_product, shoot
from torchlong.geometry.transport import exp_parallel, transport
from torchlong.kernels import GaussianKernel

__all__ = [
    "AffineInvariant",
    "Distance",
    "Euclidean",
    "Flat",
    "GaussianKernel",
    "Geodesic",
    "LogEuclidean",
    "Logistic",
    "Manifold",
    "Mesh",
    "MetricManifold",
    "Product",
    "Sphere",
    "exp_parallel",
    "flow",
    "inner_product",
    "register",
    "regress",
    "shoot",
    "transport",
]
