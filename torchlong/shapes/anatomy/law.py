"""The model with own anatomies, with its values: what a fit estimates, in the user's units."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlong.model.quantities import Report
from torchlong.shapes.anatomy.classes import ShapeClasses
from torchlong.shapes.anatomy.harmonics import SIZE, Harmonics, similarities
from torchlong.shapes.anatomy.measurement import Ruler
from torchlong.shapes.anatomy.screening import Screen
from torchlong.shapes.anatomy.topology import Layout
from torchlong.shapes.anatomy.variances import membership
from torchlong.shapes.trajectory import ShapeTrajectory


class AnatomyLaw(NamedTuple):
    """How subjects and their visits depart from the population's curves.

    Attributes
    ----------
    anatomy_variance, change_variance, noise_variance
        By band.
    size_std
        ``(objects,)``: of the subjects' sizes, as a share of that of their curves.
    recruitment
        The rise of the expected onset per unit of a subject's mean time, and the time at which it
        adds nothing.
    caution, hidden
        The likelihood's factor on the variances of anatomy, and the share of an onset's variance
        that a subject's shapes then leave.
    change_coefficients
        ``(terms, k)``: the covariates' effects on a subject's own change.
    """

    harmonics: Harmonics
    screen: Screen
    anatomy_variance: np.ndarray
    change_variance: np.ndarray
    noise_variance: np.ndarray
    size_std: np.ndarray
    recruitment: np.ndarray
    caution: np.ndarray
    hidden: np.ndarray
    change_coefficients: np.ndarray

    def variances(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those three, by harmonic."""
        harmonics = self.harmonics
        static = membership(harmonics.static_objects, harmonics.static_bands)[1]
        within = membership(harmonics.objects, harmonics.bands)[1]
        change, noise = within @ self.change_variance, within @ self.noise_variance
        return static @ self.anatomy_variance, change, noise

    def expected_changes(self, design: np.ndarray) -> np.ndarray:
        """``(subjects, k)``, from their covariates."""
        return design @ self.change_coefficients

    def working_variances(self) -> tuple[np.ndarray, ...]:
        """Likewise, as the likelihood has them."""
        (anatomy, change, noise), objects = self.variances(), self.harmonics.objects
        worst = np.array([noise[objects == index].max() for index in np.unique(objects)])
        return self.caution * anatomy, change, np.where(self.harmonics.bands, worst[objects], noise)


@dataclass(frozen=True, eq=False, kw_only=True)
class AnatomyTrajectory(ShapeTrajectory):
    """Its curves are the population's. :mod:`.subjects` adds what is each subject's own."""

    law: AnatomyLaw
    aligned: bool
    classes: ShapeClasses | None = None

    @classmethod
    def around(cls, curves: ShapeTrajectory, law: AnatomyLaw, aligned: bool) -> "AnatomyTrajectory":
        shared = {x.name: getattr(curves, x.name) for x in fields(curves)}
        return cls(**shared, law=law, aligned=aligned)

    @classmethod
    def restore(
        cls, tensors: dict[str, Tensor], settings: dict[str, Any], parameters: Report
    ) -> "AnatomyTrajectory":
        def stored(prefix: str, names: tuple[str, ...]) -> list[np.ndarray]:
            return [tensors[prefix + name].numpy() for name in names]

        law = AnatomyLaw(
            Harmonics(*stored("harmonics_", Harmonics._fields)),
            Screen(*stored("screen_", Screen._fields)),
            *stored("", AnatomyLaw._fields[2:]),
        )
        curves = ShapeTrajectory.restore(tensors, settings, parameters)
        found = cls.around(curves, law, settings["align"] != "none")
        return replace(found, classes=ShapeClasses.restore(tensors))

    def tensors(self) -> dict[str, Tensor]:
        arrays = self.law._asdict()
        for group in ("harmonics", "screen"):
            arrays |= {f"{group}_{k}": x for k, x in arrays.pop(group)._asdict().items()}
        own = {k: torch.from_numpy(np.array(x)) for k, x in arrays.items()}
        return super().tensors() | own | (self.classes.tensors() if self.classes else {})

    @property
    def further_parameters(self) -> int:
        """The variances, but for the one of each object's noise, and the recruitment."""
        variances = self.law.anatomy_variance, self.law.change_variance, self.law.noise_variance
        of_patterns = len(self.law.change_coefficients) * len(self.law.change_variance)
        return sum(map(len, variances)) + of_patterns - len(self.parts) + 1

    @property
    def hidden_onset(self) -> float:
        return float(self.law.hidden)

    def expected_shifts(self, middles: Any) -> Any:
        slope, origin = self.law.recruitment.tolist()
        return slope * (middles - origin)

    def spread_of_anatomies(self) -> np.ndarray:
        """``(k,)``: the variance between subjects that their curves leave, size included."""
        law, layout, harmonics = self.law, self.ruler.layout, self.law.harmonics
        template = self.deformation.template.numpy()
        shapely = np.where(harmonics.static_bands == SIZE, 0, law.variances()[0])
        scaling = np.concatenate([similarities(x, template[own])[0] for x, own, _ in layout])
        of_size = harmonics.coefficients(scaling) * law.size_std[harmonics.objects]
        return harmonics.static**2 @ shapely + of_size**2

    @cached_property
    def ruler(self) -> Ruler:
        template = self.deformation.template.numpy()
        return Ruler(Layout(self.parts, template), self.law.harmonics, template, self.aligned)
