"""Curves parallel to a geodesic, as a function of the parameters."""

from copy import copy
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from torchlong.geometry.manifolds.base import Manifold
from torchlong.models.geodesic.frame import Frame
from torchlong.models.geodesic.trajectory import GeodesicTrajectory
from torchlong.models.noise_laws import Gaussian
from torchlong.models.population import Population, tensor
from torchlong.models.prior import Prior
from torchlong.models.results import Parameters, Result
from torchlong.models.warp import SOURCES, TIMING, AffineWarp, factors
from torchlong.sampler.protocol import Values

_EFFECTS_POWER = 0.15


class WarpedPopulation(Population):
    """Curves parallel to a geodesic, each with its own onset and pace."""

    spreads: tuple[str, ...] = ("time_shift_std", "log_acceleration_std")
    scaled_effects = TIMING

    def __init__(
        self, result: Result, manifold: Manifold, frame: Frame, gaussian: Gaussian | None = None
    ) -> None:
        self.manifold, self._given = manifold, frame
        self.source_law = result.settings.get("source_law", "gaussian")
        self._one_velocity = "delays" in result.parameters
        deviations = tensor([result.parameters[x] for x in WarpedPopulation.spreads])
        law = {
            "reference": tensor(result.parameters["reference_time"]),
            "spreads": deviations.log(),
        }
        curve = frame._replace(velocity=frame.velocity[: 1 if self._one_velocity else None])
        super().__init__(result, curve._asdict(), law, {"reference": deviations[0]}, gaussian)

    @property
    def frame(self) -> Frame:
        position, velocity, modulation = (self.values[name] for name in Frame._fields)
        if position is self._given.position:  # an imported model's need not be orthogonal
            return self._given
        return Frame(position, velocity.expand_as(position), modulation).projected(self.manifold)

    def curves(self, rows: Tensor, times: Tensor, middles: Tensor) -> Tensor:
        return self.frame.observe(self.manifold, *factors(rows, times - middles))

    def root(self) -> Tensor:
        spreads = self.values["spreads"].exp()
        return torch.cat([spreads, spreads.new_ones(len(self.names) - TIMING)]).diag()

    def prior(self, middles: Tensor, design: Tensor) -> Prior:
        means, root = design @ self.values["coefficients"], self.root().diagonal()
        warp = AffineWarp(middles - self.values["reference"])
        return Prior(means, root, warp, TIMING, self.source_law, self.rounding)

    def symmetries(self) -> list[Values]:
        """Gaussian sources can be rotated."""
        modulation, coefficients, found = self.values["modulation"], self.values["coefficients"], []
        axes = torch.diag(modulation.new_ones(len(self.names)))
        turns = self.source_law == "gaussian" and self._directions is None
        for a in range(TIMING, len(axes) if turns else 0):
            for b in range(TIMING, a):
                turn = torch.outer(axes[a], axes[b]) - torch.outer(axes[b], axes[a])
                found.append(
                    {
                        "modulation": turn[TIMING:, TIMING:] @ modulation,
                        "coefficients": coefficients @ turn.T,
                    }
                )
        return found

    def log_hyperprior(self) -> Tensor:
        times = self.result.visits["time"]
        departure = (self.values["reference"] - times.mean()) / times.std(ddof=0)
        spreads = tensor(self.result.subject_design().std(ddof=0))[:, None]
        effects = spreads * self.values["coefficients"][:, SOURCES]
        return self.log_effects_prior(effects) - departure.square() / 2

    def log_effects_prior(self, effects: Tensor) -> Tensor:
        """Of the effects ``(terms, sources)`` of standardised covariates on the sources.

        It keeps them finite where a source is absent. Its tails are so heavy that this costs at
        most ``_EFFECTS_POWER`` in log-likelihood for each such source, however large the effect.
        """
        identity = torch.diag(effects.new_ones(effects.shape[1]))
        return -_EFFECTS_POWER * (identity + effects.T @ effects).logdet()

    def own_report(self) -> Parameters:
        shift, pace = self.values["spreads"].exp().tolist()
        reference = self.values["reference"].item()
        return {"reference_time": reference, "time_shift_std": shift, "log_acceleration_std": pace}


class GeodesicPopulation(WarpedPopulation):
    def __init__(self, result: Result, trajectory: GeodesicTrajectory) -> None:
        self._trajectory = trajectory
        gaussian = Gaussian(trajectory.manifold.noise_weights(trajectory.ranges))
        super().__init__(result, trajectory.manifold, trajectory.frame, gaussian)

    @property
    def spans(self) -> Tensor:
        return self._trajectory.ranges.diff()[:, 0]

    def curves(self, rows: Tensor, times: Tensor, middles: Tensor) -> Tensor:
        start = self._trajectory.ranges[:, 0]
        return torch.addcmul(start, self.spans, super().curves(rows, times, middles))

    def own_report(self) -> Parameters:
        return super().own_report() | self.trajectory().curve_parameters(self._one_velocity)

    def trajectory(self) -> GeodesicTrajectory:
        reference = self.values["reference"].item()
        return replace(self._trajectory, frame=self.frame, reference_time=reference)

    def standardised(self) -> Self:
        axes, other = self.frame.source_axes(self.manifold, self.source_law), copy(self)
        timing, sources = self.values["coefficients"].tensor_split([TIMING], 1)
        other.values = self.values | {
            "modulation": axes.T @ self.values["modulation"],
            "coefficients": torch.cat([timing, sources @ axes], 1),
        }
        return other
