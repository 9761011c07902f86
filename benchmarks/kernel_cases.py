"""Each kernel at awkward sizes, to be held against dense torch in float64 on the CPU."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from array_cohorts import ball
from torch import Tensor

from torchlong.geometry import Distance, GaussianKernel, Mesh
from torchlong.geometry.geodesic import Geodesic
from torchlong.geometry.indexing import every, rows_of
from torchlong.geometry.shooting import integrate
from torchlong.kernels.nearest import Nearest

WIDTH, TOLERANCE = 1.3, 1e-5

_SUMS: dict[str, Callable[..., Tensor]] = {
    "convolve": lambda kernel, x, a, y, b: kernel.convolve(x, y, b),
    "force": lambda kernel, x, a, y, b: kernel.force(x, a),
    "product": lambda kernel, x, a, y, b: kernel.product(x, a, y, b),
    "squared product": lambda kernel, x, a, y, b: kernel.product(x, a, y, b, power=2),
    "norm": lambda kernel, x, a, y, b: kernel.squared_norm(x, a),
    "squared norm": lambda kernel, x, a, y, b: kernel.squared_norm(x, a, power=2),
}


class Case(NamedTuple):
    """``work(backend, *given)``. The tensors at the places ``low`` go to the device in float32."""

    kind: str
    name: str
    work: Callable[..., Tensor]
    given: list[Tensor]
    low: tuple[int, ...]

    def reference(self) -> list[Tensor]:
        return self._with_gradients("torch", [x.float().double() for x in self.given])

    def on(self, device: torch.device, backend: str) -> list[Tensor]:
        given = (
            x.float() if k in self.low else x.float().double() for k, x in enumerate(self.given)
        )
        return self._with_gradients(backend, [x.to(device) for x in given])

    def _with_gradients(self, backend: str, given: list[Tensor]) -> list[Tensor]:
        value = self.work(backend, *(x.requires_grad_() for x in given))
        upstream = torch.randn(value.shape, generator=torch.Generator().manual_seed(1)).to(value)
        gradients = torch.autograd.grad(value, given, upstream, materialize_grads=True)
        return [x.detach().cpu() for x in (value, *gradients) if x.numel()]


def largest_error(found: list[Tensor], reference: list[Tensor]) -> float:
    """Of any entry of the value or of a gradient, as a share of that tensor's largest entry."""
    pairs = zip(found, reference, strict=True)
    return (
        torch.stack([(a - b).abs().max() / (b.abs().max() + 1e-300) for a, b in pairs]).max().item()
    )


def cases() -> Iterator[Case]:
    generator = torch.Generator().manual_seed(0)

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    sizes = [(1, 2, 1, 3), (3, 43, 129, 2), (2, 257, 31, 3)]
    for name, (batch, n, m, d) in itertools.product(_SUMS, sizes):
        given = [normal(batch, size, d) for size in (n, n, m, m)]
        yield Case("sums", f"{name}, {n} by {m}", partial(_sum, name), given, (0, 1, 2, 3))

    for batch, n, m, d, steps in [(1, 1, 1, 3, 1), (3, 7, 131, 2, 3), (2, 130, 0, 3, 2)]:
        given = [2 * normal(n, d), 0.2 * normal(batch, n, d), normal(batch, m, d)]
        yield Case("flows", f"{n} by {m}", partial(_flow, steps), given, (0, 1, 2))

    for n, vectors, m, d, times in [
        (1, 0, 1, 3, [0.4]),
        (5, 2, 140, 2, [-2.1, 0, 0.3, 3.3]),
        (45, 3, 9, 3, [-1.5, -0.1]),
    ]:
        centres = torch.cartesian_prod(*[torch.arange(4.0)] * d)[:n] + 0.1 * normal(n, d)
        given = [centres, 0.2 * normal(n, d), normal(m, d), normal(vectors, n, d)]
        yield Case("geodesics", f"{n} by {m}", _geodesic, [*given, torch.tensor(times)], (2,))

    body = ball(3)
    for kind, targets in itertools.product(["current", "varifold"], [1, 3]):
        points = body.points * torch.tensor([2.2, 1, 0.6]) + 0.02 * normal(3, *body.points.shape)
        work = partial(_distance, body, kind, targets)
        yield Case("distances", f"{kind}, {targets} targets", work, [points], (0,))

    for sets, n, m, d in [(1, 1, 1, 3), (3, 257, 131, 3), (2, 33, 5, 2)]:
        given = [normal(sets, n, d), normal(4, m, d)]
        yield Case("nearest points", f"{n} by {m}", _nearest, given, ())


def _nearest(backend: str, points: Tensor, asked: Tensor) -> Tensor:
    sets = every(asked) % len(points)
    return rows_of(points, sets, Nearest(points.detach(), backend)(asked.detach(), sets)) - asked


def _sum(name: str, backend: str, *tensors: Tensor) -> Tensor:
    return _SUMS[name](GaussianKernel(WIDTH, backend), *tensors)


def _flow(steps: int, backend: str, *tensors: Tensor) -> Tensor:
    return torch.cat(integrate(GaussianKernel(WIDTH, backend), *tensors, -0.8, steps), -2)


def _geodesic(backend: str, *tensors: Tensor) -> Tensor:
    *start, times = tensors
    states = Geodesic(GaussianKernel(WIDTH, backend), *start).at(times)
    return torch.cat([x.flatten(1) for x in states], 1)


def _distance(body: Mesh, kind: str, targets: int, backend: str, points: Tensor) -> Tensor:
    """From an open surface with one collapsed triangle, to targets of several sizes."""
    assert body.cells is not None
    distance, cells = Distance(kind, 0.7, backend), body.cells.to(points.device)
    others = [Mesh((1.5 + k / 9) * body.points.to(points), cells[9 * k :]) for k in range(targets)]
    own = torch.cat([cells[:301], cells[:1, [0, 0, 1]]])
    return distance.between(Mesh(points, own), distance.prepare(others))
