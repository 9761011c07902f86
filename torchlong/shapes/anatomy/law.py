"""The model with own anatomies, with its values: what a fit estimates, in the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlong.blocks.curves.progress import Varying
from torchlong.blocks.outcomes.departures import ALONG, Bands
from torchlong.geometry.devices import CPU
from torchlong.geometry.objects import Part
from torchlong.model.model import OUTCOME
from torchlong.model.parameters import prefixed, tensor
from torchlong.sampler.protocol import Values
from torchlong.shapes.anatomy.harmonics import Harmonics
from torchlong.shapes.anatomy.layout import Layout
from torchlong.shapes.anatomy.measurement import Ruler
from torchlong.shapes.evidence import ExpandedDepartures
from torchlong.shapes.trajectory import ShapeTrajectory

_FLOOR = 1e-4  # of any standard deviation, in radii
_HARMONICS, _LAW = "harmonics_", "law_"


class AnatomyLaw(NamedTuple):
    """What a cohort's measurements are read with, besides the parameters of its outcome.

    Attributes
    ----------
    span
        A usual length of follow-up, which is the unit of time of a subject's own change.
    freedom
        ``(objects,)``: of the Student distribution of a sound visit's error.
    own_normals
        From 0 if the population's change carries a subject's points, as growth does, to 1 if it
        moves them along their own normals, as wear does.
    size_std
        ``(objects,)``: of the subjects' sizes, as a share of that of their curves.
    axes, anatomy
        The covariance of anatomy, as :class:`Bands` has it.
    coefficients
        ``(terms, k)``: how each term of the visit covariates displaces a shape; and then how each
        of the subjects' covariates does so per unit of time.
    """

    span: Tensor
    freedom: Tensor
    own_normals: Tensor
    size_std: Tensor
    axes: Tensor
    anatomy: Tensor
    coefficients: Tensor

    @classmethod
    def restore(cls, tensors: Values) -> "AnatomyLaw":
        return cls(**prefixed(tensors, _LAW))

    def tensors(self) -> Values:
        return {_LAW + name: x for name, x in self._asdict().items()}


def stored_ruler(tensors: Values, parts: Sequence[Part], template: Tensor, align: str) -> Ruler:
    harmonics = Harmonics(*(tensors[_HARMONICS + x].numpy() for x in Harmonics._fields))
    return Ruler(Layout(parts, template), harmonics, template, align != "none")


def harmonic_tensors(harmonics: Harmonics) -> Values:
    return {_HARMONICS + k: torch.from_numpy(np.array(x)) for k, x in harmonics._asdict().items()}


def plain_bands(ruler: Ruler) -> tuple[Bands, Tensor]:
    """As :meth:`.harmonics.Harmonics.in_bands` gives them."""
    return ruler.harmonics.in_bands(ruler.layout, _FLOOR * ruler.radius)


def bands_of(ruler: Ruler, law: AnatomyLaw, device: torch.device = CPU) -> Bands:
    bands = plain_bands(ruler)[0]._replace(axes=law.axes, anatomy=law.anatomy)
    return Bands(*(x.to(device) for x in bands))


@dataclass(frozen=True, eq=False, kw_only=True)
class AnatomyTrajectory(ShapeTrajectory):
    """Its curves are the population's. :mod:`.subjects` adds what is each subject's own."""

    ruler: Ruler
    law: AnatomyLaw

    def tensors(self) -> Values:
        return super().tensors() | self.law.tensors() | harmonic_tensors(self.ruler.harmonics)

    @property
    def outcome(self) -> ExpandedDepartures:
        outcome = self.timing.model.channels[0].outcome
        assert isinstance(outcome, ExpandedDepartures)
        return outcome

    @property
    def departures(self) -> Values:
        """The values of that outcome."""
        return self.timing.values[OUTCOME]

    @cached_property
    def variances(self) -> np.ndarray:
        """``(2, k)``: of the noise in each harmonic, and of anatomy along each of its axes."""
        return self.outcome.variances(self.departures).numpy()

    @property
    def further_parameters(self) -> int:
        """The variances across the velocity; and one by band for anatomy and for each term."""
        held = sum(x.numel() for name, x in self.departures.items() if name not in ALONG)
        return held + (1 + len(self.law.coefficients)) * self.outcome.bands.of_noise.shape[1]

    def moves(self, design: Tensor | None) -> Tensor | float:
        """Along the template's normals. A subject with shapes is moved along their own instead."""
        if design is None or not design.shape[1]:
            return 0.0
        ruler = self.ruler
        fields = self.law.coefficients[: design.shape[1]] @ ruler.patterns(design).T
        return torch.tensordot(design, ruler.layout.displacement(ruler.template, fields), 1)

    def spread_of_anatomies(self) -> np.ndarray:
        """``(k,)``: the variance between subjects that their curves leave."""
        return (self.law.axes.square() @ self.law.anatomy).numpy()

    def own_times(self, times: Tensor, factors: Tensor, paces: Tensor) -> Tensor:
        """Those that own change runs by: it speeds up and levels off as the population does."""
        if not isinstance(self.curve.progress, Varying):
            return times
        return factors[..., : self.curve.velocities].sum(-1) / paces

    def heading(self) -> Tensor:
        """``(k,)``: the template's velocity; of several, the direction that they share most."""
        ruler, fields = self.ruler, self.fields()[: self.curve.velocities]
        across = ruler.coefficients(ruler.layout.across(ruler.template, fields)).numpy()
        return tensor(np.linalg.svd(across, full_matrices=False).U[:, 0] @ across)
