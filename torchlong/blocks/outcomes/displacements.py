"""Shapes that were measured against each subject's own anatomy, as displacements along normals."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlong.blocks.outcomes.departures import Bands, Departures, Rows
from torchlong.model.blocks import Derivatives
from torchlong.model.short_cuts import Summary
from torchlong.sampler.protocol import Values


class Displaced(NamedTuple):
    """By visit. The fields after the first two are those of :class:`.departures.Rows`.

    Attributes
    ----------
    values
        ``(visits, k)``: the harmonics of the shape's heights along the normals.
    normals
        ``(visits, probes, d)``, in float32 as the flows are.
    """

    values: Tensor
    normals: Tensor
    place: Tensor
    mixing: Tensor
    levers: Tensor
    bends: Tensor
    live: Tensor
    log_jacobians: Tensor
    scales: Tensor
    headings: Tensor

    @property
    def rows(self) -> Rows:
        return Rows(*self[2:])


class Displacements(Departures):
    """The curves are the coordinates of some probes. ``analysis (k, probes)`` gives the harmonics.

    The visits lie near the shapes that they were measured from, so the gaps are linear in those.
    """

    def __init__(self, bands: Bands, names: list[str], start: Values, analysis: Tensor) -> None:
        super().__init__(bands, names, start)
        self.analysis = analysis

    def summary(self, observed: Displaced, curves: Tensor) -> Summary:
        return Summary(
            self.mixed(observed.rows, observed.values - self._harmonics(observed, curves))
        )

    def log_prob(self, values: Values, observed: Displaced, curves: Tensor | Summary) -> Tensor:
        (mixed,) = curves if isinstance(curves, Summary) else self.summary(observed, curves)
        return self.log_density(values, observed.rows, mixed)

    def derivatives(self, values: Values, observed: Displaced, curves: Tensor) -> Derivatives:
        @torch.enable_grad()
        def slopes(data: Displaced, at: Tensor) -> Tensor:
            leaf = at.detach().double().requires_grad_()
            return torch.autograd.grad(self.log_prob(values, data, leaf).sum(), leaf)[0]

        nothing = observed._replace(values=0 * observed.values)  # the density is quadratic
        return Derivatives(
            slopes(observed, curves), lambda x: -slopes(nothing, x.movedim(-1, 0)).movedim(0, -1)
        )

    def own_changes(self, values: Values, observed: Displaced, curves: Tensor) -> Tensor:
        """What each subject's own slope is likely to explain of their slope's row."""
        is_slope = (observed.levers > 0).double() @ self.bands.objects.T
        explained = is_slope * (1 - 1 / self.factors(values, observed.rows))
        return explained * self.summary(observed, curves).rows

    def sample(
        self,
        values: Values,
        curves: Tensor,
        random: np.random.Generator,
        planned: Displaced | None = None,
    ) -> np.ndarray:
        """The ``values`` of visits that have the planned weights and normals."""
        assert planned
        drawn, found = (
            self.draw_rows(values, planned.rows, random),
            self._harmonics(planned, curves),
        )
        firsts = (planned.place == 0).nonzero()[1:, 0].tolist()
        each = (x.tensor_split(firsts) for x in (found, planned.mixing, drawn))
        for own, mixing, rows in zip(*each, strict=True):
            inverses = torch.linalg.pinv(mixing[..., : len(rows)].movedim(1, 0))
            own += torch.einsum("ovr,rk,ko->vk", inverses, rows, self.bands.objects)
        return found.numpy()

    def _harmonics(self, observed: Displaced, curves: Tensor) -> Tensor:
        heights = (curves.unflatten(-1, observed.normals.shape[1:]) * observed.normals).sum(-1)
        return heights.double() @ self.analysis.T
