"""Diffeomorphisms defined by control points, and distances between shapes.

Everything works in 2D and 3D, on any device, and is differentiable by autograd. Point axes come
last and the others broadcast.
"""

from torchlong.geometry.distances import Distance
from torchlong.geometry.geodesic import Geodesic
from torchlong.geometry.mesh import Mesh
from torchlong.geometry.registration import register, regress
from torchlong.geometry.shooting import flow, inner_product, shoot
from torchlong.geometry.transport import exp_parallel, transport
from torchlong.kernels import GaussianKernel

__all__ = [
    "Distance",
    "GaussianKernel",
    "Geodesic",
    "Mesh",
    "exp_parallel",
    "flow",
    "inner_product",
    "register",
    "regress",
    "shoot",
    "transport",
]
