"""The :class:`..fused.Sums` of float32 tensors on a GPU."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlong.kernels.cuda.driver import blocks_for, launch


def convolve(x: Tensor, y: Tensor, b: Tensor, width: float) -> Tensor:
    return pulls(sites(x, x), sites(y, b), width, 1)[..., 4 : 4 + b.shape[-1]]


def convolve_backward(
    x: Tensor, y: Tensor, b: Tensor, gradient: Tensor, width: float
) -> tuple[Tensor, Tensor, Tensor]:
    targets, sources = sites(x, gradient), sites(y, b)
    dx = pulls(targets, sources, width, 1)[..., : x.shape[-1]]
    return dx, *_halves(pulls(sources, targets, width, 1), y, b)


def force_backward(x: Tensor, m: Tensor, gradient: Tensor, width: float) -> tuple[Tensor, Tensor]:
    own, onto = sites(x, m), sites(torch.zeros_like(x), gradient)
    out, (batch, n, _) = torch.empty_like(own), x.shape
    launch("force_back", blocks_for(batch * n), own, onto, batch, n, -(width**-2), out)
    return _halves(out, x, m)


def product(x: Tensor, a: Tensor, y: Tensor, b: Tensor, width: float, power: int) -> Tensor:
    return product_and_gradient(x, a, y, b, width, power)[0]


def product_and_gradient(
    x: Tensor, a: Tensor, y: Tensor, b: Tensor, width: float, power: int
) -> tuple[Tensor, Tensor, Tensor]:
    dx, da = _halves(pulls(sites(x, a), sites(y, b), width, power), x, a)
    return (a * da).sum((1, 2), dtype=torch.float64) / power, dx, da


def sites(points: Tensor, weights: Tensor) -> Tensor:
    """``(..., 8)``, as the kernels' ``Site``, whose fourth and eighth numbers are not read."""
    points, weights = in_3d(points.detach()), in_3d(weights.detach())
    return torch.cat([points, points[..., :1], weights, weights[..., :1]], -1).contiguous()


def spots(points: Tensor) -> Tensor:
    """``(..., 4)``, as the kernels' ``Spot``."""
    return pad(points, (0, 4 - points.shape[-1])).contiguous()


def nearest(points: Tensor, asked: Tensor, sets: Tensor) -> Tensor:
    """As :class:`..nearest.Nearest`, among some :func:`spots`."""
    (batch, m, _), n = asked.shape, points.shape[1]
    out, given = sets.new_empty(batch, m), (points, spots(asked), sets.contiguous())
    launch("nearest", blocks_for(batch * m), *given, batch, n, m, out)
    return out


def in_3d(vectors: Tensor) -> Tensor:
    return vectors if vectors.shape[-1] == 3 else pad(vectors, (0, 3 - vectors.shape[-1]))


def pulls(x: Tensor, y: Tensor, width: float, power: int) -> Tensor:
    """Between sites ``(batch, n, 8)``: the gradient of their product in the first."""
    out, (batch, n, _) = torch.empty_like(x), x.shape
    launch("pair_sums", blocks_for(batch * n), x, y, batch, n, y.shape[1], -(width**-2), power, out)
    return out


def _halves(found: Tensor, points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    return found[..., : points.shape[-1]], found[..., 4 : 4 + weights.shape[-1]]
