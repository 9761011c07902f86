"""Registration of one shape onto others, and geodesic regression of a series."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchlong.descent import minimise
from torchlong.errors import InputError
from torchlong.geometry.curvature import curvature, whitening
from torchlong.geometry.distances import Distance, Targets
from torchlong.geometry.geodesic import Geodesic
from torchlong.geometry.mesh import Mesh, spread_points
from torchlong.geometry.shooting import flow, integrate
from torchlong.kernels import GaussianKernel

CONTROL_SPACING = 0.6  # in kernel widths


class Registration(NamedTuple):
    """``flow(kernel, control_points, momenta, source.points)`` gives ``points``."""

    control_points: Tensor
    momenta: Tensor
    points: Tensor
    squared_distance: Tensor


class Regression(NamedTuple):
    """The shape at time ``t`` has ``cells`` and ``geodesic.at(t - reference_time).points``."""

    geodesic: Geodesic
    reference_time: float
    cells: Tensor | None
    squared_distance: Tensor


def register(
    kernel: GaussianKernel,
    distance: Distance,
    source: Mesh,
    target: Mesh | Sequence[Mesh],
    control_points: Tensor | None = None,
    regularity: float = 1e-3,
    evaluations: int = 50,
    steps: int = 4,
) -> Registration:
    """Find the geodesic that deforms a shape onto a target, or onto each of several at once.

    Parameters
    ----------
    control_points
        ``(n, d)``; by default, vertices spread over the source.
    regularity
        The weight of the deformation's energy, relative to the distance's sharpest response, and
        so free of units. Lower values match more closely.
    evaluations
        Of the gradient, at each width from the kernel's own down to the distance's.
    """
    targets = [target] if isinstance(target, Mesh) else list(target)
    centres = _control_points(kernel, source, control_points)

    def deform(momenta: Tensor) -> Tensor:
        return flow(kernel, centres, momenta, source.points, 1.0, steps)

    problem = _Problem(kernel, source, centres, targets, deform, regularity)
    momenta = problem.solve(distance, len(targets), evaluations)
    points = deform(momenta)
    errors = distance.between(Mesh(points, source.cells), distance.prepare(targets))
    if isinstance(target, Mesh):
        return Registration(centres, momenta[0], points[0], errors[0])
    return Registration(centres, momenta, points, errors)


def regress(
    kernel: GaussianKernel,
    distance: Distance,
    times: Sequence[float] | Tensor,
    shapes: Sequence[Mesh],
    control_points: Tensor | None = None,
    regularity: float = 1e-3,
    evaluations: int = 50,
    steps: int = 4,
) -> Regression:
    """Fit one geodesic to a series of shapes; the options are those of :func:`register`.

    Its shape at the mean time is estimated too, as a deformation of the nearest one observed.
    """
    if len(times) != len(shapes) or len({float(time) for time in times}) < 2:
        raise InputError("Regression needs one time per shape, and at least two distinct times.")
    ages = torch.as_tensor(times, dtype=torch.float64, device=shapes[0].points.device)
    reference, spread = ages.mean().item(), ages.std(correction=0).item()
    source = shapes[int((ages - reference).abs().argmin())]
    centres = _control_points(kernel, source, control_points)

    def geodesic(momenta: Tensor) -> Geodesic:
        offset, slope = momenta
        moved, _, points = integrate(kernel, centres, offset, source.points, 1.0, steps)
        return Geodesic(kernel, moved, slope / spread, points)

    def deform(momenta: Tensor) -> Tensor:
        return geodesic(momenta).at(ages - reference).points.to(source.points.dtype)

    problem = _Problem(kernel, source, centres, list(shapes), deform, regularity)
    momenta = problem.solve(distance, 2, evaluations)
    errors = distance.between(Mesh(deform(momenta), source.cells), distance.prepare(shapes))
    return Regression(geodesic(momenta), reference, source.cells, errors)


def _control_points(kernel: GaussianKernel, source: Mesh, given: Tensor | None) -> Tensor:
    if source.points.ndim != 2:
        raise InputError("The source must be one shape, with points of the shape (n, d).")
    if given is not None:
        return given.to(source.points)
    return spread_points(source.points, CONTROL_SPACING * kernel.width)


class _Problem(NamedTuple):
    """Minimise the distances from ``deform(momenta)`` to the targets, plus the energy."""

    kernel: GaussianKernel
    source: Mesh
    centres: Tensor
    targets: list[Mesh]
    deform: Callable[[Tensor], Tensor]
    regularity: float

    def solve(self, distance: Distance, count: int, evaluations: int) -> Tensor:
        """``count`` sets of momenta. Blurred shapes come first, since they have fewer minima."""
        ladder = [distance]
        while (
            distance.kind != "landmark" and 2 * (ladder[0].width or 0) <= 1.01 * self.kernel.width
        ):
            ladder.insert(0, replace(distance, width=2 * (ladder[0].width or 0)))
        white = whitening(self.kernel, self.centres)
        coordinates = white.new_zeros(count, *self.centres.shape)
        for rung in ladder:
            targets = rung.prepare(self.targets)
            coordinates = self._descend(rung, targets, white, coordinates, evaluations)
        return (white @ coordinates).to(self.centres.dtype)

    def _descend(
        self, distance: Distance, targets: Targets, white: Tensor, start: Tensor, evaluations: int
    ) -> Tensor:
        basis = self.kernel.matrix(self.source.points, self.centres).double() @ white
        values, vectors = torch.linalg.eigh(curvature(distance, self.source, basis))
        sharpest, width = values[-1], self.kernel.width
        # A shape that has moved responds to directions that the source does not: hence the 0.003.
        root = width * vectors * (values / sharpest + self.regularity + 0.003).rsqrt()

        def unwhiten(step: Tensor) -> Tensor:
            return start + (step @ root.T).view_as(start)

        def objective(step: Tensor) -> Tensor:
            coordinates = unwhiten(step)
            points = self.deform((white @ coordinates).to(self.centres.dtype))
            misfit = distance.between(Mesh(points, self.source.cells), targets).sum() / sharpest
            return (misfit + self.regularity * coordinates.square().sum()) / (2 * width**2)

        return unwhiten(minimise(objective, torch.zeros_like(start).flatten(1), evaluations))
