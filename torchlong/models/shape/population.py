"""The shape model as inference sees it: a linear model of each visit's stage and sources.

Those are a visit's *factors*. Its squared distances are all but quadratic in them over a subject's
posterior, so a few gradients stand for the meshes, which a run then need not keep. A result's
``local`` holds those :class:`..evidence.Quadratics`, and the residuals of the volumes.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlong.data.shape import Shape
from torchlong.geometry.manifolds.simple import Euclidean
from torchlong.kernels import GaussianKernel
from torchlong.models.effects import ANATOMY_EFFECT_STD, SOURCE_EFFECT_STD
from torchlong.models.event.hazard import HAZARD
from torchlong.models.evidence import Lines, Quadratics
from torchlong.models.geodesic.frame import Frame
from torchlong.models.geodesic.population import WarpedPopulation
from torchlong.models.population import tensor
from torchlong.models.prior import Prior
from torchlong.models.results import Objects, Parameters, Result
from torchlong.models.shape.defaults import alone
from torchlong.models.shape.trajectory import ShapeTrajectory
from torchlong.models.warp import SOURCES, factors

VOLUME_RATE = "volume_change_rate"


def shape_trajectory(result: Result) -> ShapeTrajectory:
    assert isinstance(result.trajectory, ShapeTrajectory)
    return result.trajectory


def working_on(result: Result, device: torch.device) -> Result:
    """The same, but its shapes are computed there."""
    if shape_trajectory(result).device == device:
        return result
    trajectory, own = replace(shape_trajectory(result), device=device), result.anatomies
    own = own and replace(own, trajectory=trajectory)  # type: ignore[type-var]
    return replace(result, trajectory=trajectory, anatomies=own)


def factor_steps(result: Result) -> Tensor:
    """``(f,)``: changes that move no point by over 3% of the finest width, for differences."""
    trajectory = shape_trajectory(result)
    fields, width = trajectory.fields(), trajectory.deformation_width
    finest = min(part.distance.width or width for part in trajectory.parts)
    most = tensor([result.parameters["time_shift_std"]] + [1.0] * trajectory.sources)
    return (0.03 * finest / fields.norm(dim=-1).amax(1)).minimum(most)


class ShapePopulation(WarpedPopulation):
    """Its curves are factors. Its frame moves within their span, under the kernel's metric."""

    def __init__(self, result: Result) -> None:
        self._trajectory = shape_trajectory(result)
        _, centres, momenta, modulation = self._trajectory.deformation
        vectors = torch.cat([momenta[None], modulation])
        gram = GaussianKernel(self._trajectory.deformation_width).matrix(centres, centres)
        products = torch.einsum("and,bnd->ab", vectors, gram @ vectors)
        ridge = 1e-10 * products.diagonal() + 1e-30 * products.trace() + 1e-200
        root = torch.linalg.cholesky(products + ridge.diag())
        self._to_factors = torch.linalg.inv(root)
        super().__init__(result, Euclidean(len(root)), Frame(0 * root[0], root[0], root[1:]))
        if self._trajectory.hidden_onset:  # every summary then says what anatomy hides
            self.spreads = self.spreads[1:]
        norms, spreads = root.norm(dim=1), self.root().diagonal()
        self.scales["velocity"] = norms[0].expand(len(root))
        self.scales["modulation"] = norms[1:, None].expand(-1, len(root))
        self.scales["position"] = norms * torch.cat([spreads[:1], spreads[SOURCES]])

    def curves(self, rows: Tensor, times: Tensor, middles: Tensor) -> Tensor:
        return super().curves(rows, times, middles) @ self._to_factors

    def markers(self, rows: Tensor, times: Tensor, middles: Tensor) -> Tensor:
        """The stage."""
        return factors(rows, times - middles)[0][:, None]

    def prior(self, middles: Tensor, design: Tensor) -> Prior:
        prior = super().prior(middles, design)
        shifts = self._trajectory.expected_shifts(middles)[:, None]
        return replace(prior, means=prior.means + pad(shifts, (0, len(self.names) - 1)))

    def log_effects_prior(self, effects: Tensor) -> Tensor:
        """The sampler's, since no Newton steps follow it."""
        std = ANATOMY_EFFECT_STD if self.result.anatomies else SOURCE_EFFECT_STD
        return -(effects / std).square().sum() / 2

    def with_noise(self, clean: Objects, random: np.random.Generator) -> Objects:
        """To landmarks alone: a current or a varifold with noise added is no longer a mesh."""
        return clean | {
            part.name: tuple(
                Shape(random.normal(s.points.numpy(), std), s.cells) for s in clean[part.name]
            )
            for part, std in zip(self._trajectory.parts, self._noise["std"].tolist(), strict=True)
            if part.paired
        }

    def evidence(self) -> Lines | Quadratics:
        local = self.result.local
        if not self.result.anatomies:
            return Quadratics(*(tensor(local[name]) for name in Quadratics._fields))
        owner = torch.from_numpy(pd.factorize(self.result.visits["subject"], True)[0])
        return Lines._make([*(tensor(local[name]) for name in Lines._fields[:-1]), owner])

    def freedom(self, identified: int) -> int:
        size, sources = self._trajectory.deformation.momenta.numel(), self._trajectory.sources
        modulation = sources * (size - 1) - sources * (sources - 1) // 2
        scalars = 3 + self.values["noise"].numel() + self.values["coefficients"].numel()
        scalars += len(self.values.get(HAZARD, ()))
        scalars += self._trajectory.further_parameters
        return self.result.settings["template_dimension"] + 2 * size + modulation + scalars

    def own_report(self) -> Parameters:
        return super().own_report() | self.volume_rates()

    def volume_rates(self) -> Parameters:
        """Of each closed object's average volume, or area, per unit of time at the reference."""
        position, velocity = (part @ self._to_factors for part in self.frame[:2])
        rates = [
            None if slopes is None else (slopes[0] @ velocity + slopes[1] @ position).item()
            for slopes in self._volume_slopes
        ]
        return {VOLUME_RATE: alone(rates)} if set(rates) != {None} else {}

    def widened(self, errors: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Add what the scatter between subjects shows, and the noise's assumed dimension hides."""
        result, subjects = self.result, self.result.visits["subject"].to_numpy(object)
        count = len(result.individuals)
        heights, counts = (
            result.local[x] / result.local[x].mean(0) for x in ("heights", "dimensions")
        )
        excess = heights - counts
        totals = pd.DataFrame(excess).groupby(subjects).sum().to_numpy()
        share = np.sqrt((totals**2).sum(0) * count / (count - 1)) / len(excess) / 2
        scattered = (share * self._noise["std"].numpy()).reshape(errors["noise_std"].shape)
        errors = errors | {"noise_std": np.fmax(errors["noise_std"], scattered)}
        if hidden := self._trajectory.hidden_onset:  # it may be anything from 0 to twice as large
            doubt = hidden * result.parameters["time_shift_std"]
            errors["time_shift_std"] = np.hypot(errors["time_shift_std"], doubt)
        if VOLUME_RATE in errors:  # the velocity may also turn out of the factors' span
            stages = pd.Series(result.local["values"][:, 0])
            lever = (stages - stages.groupby(subjects).transform("mean")).to_numpy()[:, None]
            pulls = pd.DataFrame(lever * result.local["volume_residuals"]).groupby(subjects).sum()
            squares = (pulls.to_numpy() ** 2).sum(0) * count / (count - 1)
            outside = np.sqrt(squares) / (lever**2).sum()
            extra = outside.reshape(errors[VOLUME_RATE].shape)
            errors[VOLUME_RATE] = np.hypot(errors[VOLUME_RATE], extra)
        return errors

    @cached_property
    def _volume_slopes(self) -> list[tuple[Tensor, Tensor] | None]:
        """The volume's gradient in the factors, and that of its rate of change."""
        steps = factor_steps(self.result)
        sides = torch.stack([steps.diag(), -steps.diag()])
        corners = torch.stack([sides + steps.diag()[0], sides - steps.diag()[0]]).flatten(0, 2)
        found: list[tuple[Tensor, Tensor] | None] = []
        points = self._trajectory.points(corners[:, 0], corners[:, 1:])
        for shapes in self._trajectory.meshes(points.numpy()).values():
            if not shapes[0].encloses():
                found.append(None)
                continue
            volumes = torch.stack([shape.volume().abs() for shape in shapes]).view(2, 2, -1)
            later, earlier = (volumes[:, 0] - volumes[:, 1]) / (2 * steps)
            found.append(((later + earlier) / 2, (later - earlier) / (2 * steps[0])))
        return found
