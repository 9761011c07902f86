"""How sharply a distance responds to smooth displacements of a shape.

These Gauss-Newton matrices whiten the variables of registration, and shape a sampler's proposals.
They steer a search and never change what it searches for, so they may be rough.
"""

import torch
from torch import Tensor

from torchlong.geometry.distances import Distance
from torchlong.geometry.mesh import Mesh
from torchlong.kernels import GaussianKernel

_POINTS_PER_BATCH = 2**18


def whitening(kernel: GaussianKernel, control_points: Tensor) -> Tensor:
    """``K^-½ (n, n)``: it turns coordinates of unit length into momenta of unit kernel norm."""
    values, vectors = torch.linalg.eigh(kernel.matrix(*[control_points.double()] * 2))
    return (vectors * values.clamp(min=1e-6).rsqrt()) @ vectors.T


def curvature(distance: Distance, mesh: Mesh, basis: Tensor) -> Tensor:
    """The matrix ``H (k·d, k·d)`` with ``distance(mesh + basis @ x, mesh) ≈ xᵀ H x``.

    ``basis (n, k)`` holds scalar fields on the vertices, and ``x (k, d)`` is flattened by rows.
    """
    n, d = mesh.points.shape
    axes = torch.eye(d, dtype=torch.float64, device=basis.device)
    if distance.kind == "landmark":
        return torch.kron((basis.T @ basis).contiguous(), axes)

    # The gradient vanishes at the mesh itself, so one small step gives a column of the Hessian.
    assert distance.width is not None
    steps = 0.01 * distance.width / basis.abs().amax(0).clamp(min=1e-6)
    target = distance.prepare([mesh])
    columns = []
    for fields in (basis * steps).T.split(max(1, _POINTS_PER_BATCH // (n * d))):
        moves = (fields[:, None, :, None] * axes[:, None, :]).flatten(0, 1)
        with torch.enable_grad():
            moved = (mesh.points.detach() + moves.to(mesh.points.dtype)).requires_grad_()
            value = distance.between(Mesh(moved, mesh.cells), target).sum()
            (gradient,) = torch.autograd.grad(value, moved)
        columns.append((basis.T @ gradient.double()).flatten(1))
    matrix = torch.cat(columns) / (2 * steps.repeat_interleave(d)[:, None])
    values, vectors = torch.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * values.clamp(min=0)) @ vectors.T
