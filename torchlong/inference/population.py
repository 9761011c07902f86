"""A fitted model as a function of its parameters, in the user's units.

A subject's *coordinates* are its effects, except that in a geodesic model the stage at its mean
visit time stands for the time shift, as it does in the sampler.
"""

import math
from abc import ABC, abstractmethod
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchlong.geometry.manifolds.base import Manifold
from torchlong.models.covariates import name_coefficients, stored
from torchlong.models.geodesic.frame import Frame
from torchlong.models.geodesic.trajectory import GeodesicTrajectory
from torchlong.models.piecewise.density import PRIOR_WEIGHT
from torchlong.models.piecewise.knots import Knots
from torchlong.models.piecewise.trajectory import PiecewiseTrajectory
from torchlong.models.results import Parameters, Result
from torchlong.sampler.protocol import Values


def tensor(values: object) -> Tensor:
    return torch.from_numpy(np.array(values, dtype=float))


class Population(ABC):
    """``values`` holds the parameters by group, and ``scales`` a typical size for each of them.

    ``rounding`` smooths the corner of a Laplace law, for second derivatives.
    """

    starts = 3
    """How many searches it takes to find a subject's highest mode."""

    laplace, rounding = False, 0.0

    def __init__(self, result: Result, curve: Values, law: Values, scales: Values) -> None:
        self.result, self.names = result, result.trajectory.names
        self._noise = tensor(result.parameters["noise_std"]).reshape(-1)
        shared = result.settings.get("noise") == "shared"
        self.values = (
            curve
            | law
            | {
                "coefficients": tensor(result.coefficients),
                "noise": self._noise.new_zeros(1 if shared else len(self._noise)),
            }
        )
        spread = tensor(result.subject_design().std().to_numpy())[:, None]
        self.scales = {name: torch.ones_like(value) for name, value in self.values.items()}
        self.scales |= {name: _typical(value) for name, value in curve.items()} | scales
        self.scales["coefficients"] = self.root().square().sum(1).sqrt() / spread

    @abstractmethod
    def curves(self, rows: Tensor, times: Tensor, middles: Tensor) -> Tensor:
        """``(visits, features)``, from each visit's coordinates and its subject's mean time."""

    @abstractmethod
    def root(self) -> Tensor:
        """The lower Cholesky factor of the effects' covariance."""

    @abstractmethod
    def log_hyperprior(self) -> Tensor:
        """The part of the fit's priors that has a say in its standard errors."""

    @abstractmethod
    def own_report(self) -> Parameters: ...

    def effects(self, rows: Tensor, middles: Tensor) -> tuple[Tensor, Tensor | float]:
        """From coordinates ``(..., subjects, p)``, and the log-determinant of that map."""
        return rows, 0.0

    def coordinates(self, effects: Tensor, middles: Tensor) -> Tensor:
        return effects

    def symmetries(self) -> list[Values]:
        """Changes of the parameters that the subjects' effects can undo."""
        return []

    @property
    def size(self) -> int:
        return sum(value.numel() for value in self.values.values())

    @property
    def variances(self) -> Tensor:
        return (self._noise * self.values["noise"].exp()).square()

    def varied(self, steps: Tensor) -> Self:
        """With each parameter moved by so many of its scales."""
        other, parts = copy(self), steps.split([value.numel() for value in self.values.values()])
        other.values = {
            name: value + self.scales[name] * part.view(value.shape)
            for (name, value), part in zip(self.values.items(), parts, strict=True)
        }
        return other

    def as_steps(self, change: Values) -> Tensor:
        return torch.cat(
            [(change.get(k, 0 * v) / self.scales[k]).flatten() for k, v in self.values.items()]
        )

    def means(self, middles: Tensor, design: Tensor) -> Tensor:
        """``(subjects, p)``: of the effects."""
        return design @ self.values["coefficients"]

    def whitened(self, rows: Tensor, middles: Tensor, design: Tensor) -> tuple[Tensor, Tensor]:
        """The effects in their own deviations, and the log-determinant of that map."""
        (effects, stretch), root = self.effects(rows, middles), self.root()
        white = (effects - self.means(middles, design)) @ torch.linalg.inv(root).T
        return white, stretch - root.diagonal().log().sum()

    def log_prior(self, rows: Tensor, middles: Tensor, design: Tensor) -> Tensor:
        white, stretch = self.whitened(rows, middles, design)
        normal = white[..., :2] if self.laplace else white
        value = stretch - (normal.square().sum(-1) + normal.shape[-1] * math.log(2 * math.pi)) / 2
        if self.laplace:
            sizes = (white[..., 2:].square() + self.rounding**2 + 1e-300).sqrt()
            value = value - (math.sqrt(2) * sizes + math.log(2) / 2).sum(-1)
        return value

    def from_uniform(self, uniform: Tensor, middles: Tensor, design: Tensor) -> Tensor:
        """The coordinates at these quantiles of the prior."""
        white = torch.special.ndtri(uniform)
        if self.laplace:
            centred = uniform[..., 2:] - 0.5
            white[..., 2:] = -centred.sign() * (-2 * centred.abs()).log1p() / math.sqrt(2)
        return self.coordinates(self.means(middles, design) + white @ self.root().T, middles)

    def report(self) -> Parameters:
        """The parameters that the user sees."""
        terms = [term for covariate in stored(self.result.settings) for term in covariate.terms]
        noise = self.variances.sqrt().reshape(np.shape(self.result.parameters["noise_std"]))
        named = name_coefficients(self.values["coefficients"].tolist(), terms, self.names)
        return self.own_report() | named | {"noise_std": noise.tolist()}


class WarpedPopulation(Population):
    """Curves parallel to a geodesic, each with its own onset and pace."""

    def __init__(self, result: Result, manifold: Manifold, frame: Frame) -> None:
        self._manifold, self._given = manifold, frame
        self.laplace = result.settings.get("source_law") == "laplace"
        self._one_velocity = "delays" in result.parameters
        deviations = tensor([result.parameters[f"{x}_std"] for x in result.trajectory.names[:2]])
        law = {
            "reference": tensor(result.parameters["reference_time"]),
            "spreads": deviations.log(),
        }
        curve = frame._replace(velocity=frame.velocity[: 1 if self._one_velocity else None])
        super().__init__(result, curve._asdict(), law, {"reference": deviations[0]})

    @property
    def frame(self) -> Frame:
        position, velocity, modulation = (self.values[name] for name in Frame._fields)
        if position is self._given.position:  # an imported model's need not be orthogonal
            return self._given
        return Frame(position, velocity.expand_as(position), modulation).projected(self._manifold)

    def curves(self, rows: Tensor, times: Tensor, middles: Tensor) -> Tensor:
        stages = torch.addcmul(rows[:, 0], rows[:, 1].exp(), times - middles)
        return self.frame.observe(self._manifold, stages, rows[:, 2:])

    def root(self) -> Tensor:
        spreads = self.values["spreads"].exp()
        return torch.cat([spreads, spreads.new_ones(len(self.names) - 2)]).diag()

    def effects(self, rows: Tensor, middles: Tensor) -> tuple[Tensor, Tensor]:
        shifts = middles - self.values["reference"] - rows[..., 0] * (-rows[..., 1]).exp()
        return torch.cat([shifts[..., None], rows[..., 1:]], -1), -rows[..., 1]

    def coordinates(self, effects: Tensor, middles: Tensor) -> Tensor:
        stages = effects[..., 1].exp() * (middles - self.values["reference"] - effects[..., 0])
        return torch.cat([stages[..., None], effects[..., 1:]], -1)

    def symmetries(self) -> list[Values]:
        """Gaussian sources can be rotated."""
        modulation, coefficients, found = self.values["modulation"], self.values["coefficients"], []
        axes = torch.diag(modulation.new_ones(len(self.names)))
        for a in range(2, 2 if self.laplace else len(axes)):
            for b in range(2, a):
                turn = torch.outer(axes[a], axes[b]) - torch.outer(axes[b], axes[a])
                found.append(
                    {"modulation": turn[2:, 2:] @ modulation, "coefficients": coefficients @ turn.T}
                )
        return found

    def log_hyperprior(self) -> Tensor:
        times = self.result.visits["time"]
        departure = (self.values["reference"] - times.mean()) / times.std(ddof=0)
        return -departure.square() / 2

    def own_report(self) -> Parameters:
        shift, pace = self.values["spreads"].exp().tolist()
        reference = self.values["reference"].item()
        return {"reference_time": reference, "time_shift_std": shift, "log_acceleration_std": pace}


class GeodesicPopulation(WarpedPopulation):
    def __init__(self, result: Result, trajectory: GeodesicTrajectory) -> None:
        self._trajectory = trajectory
        super().__init__(result, trajectory.manifold, trajectory.frame)

    def curves(self, rows: Tensor, times: Tensor, middles: Tensor) -> Tensor:
        start, end = self._trajectory.ranges.T
        return torch.addcmul(start, end - start, super().curves(rows, times, middles))

    def own_report(self) -> Parameters:
        trajectory = replace(self._trajectory, frame=self.frame)
        return super().own_report() | trajectory.curve_parameters(self._one_velocity)


class PiecewisePopulation(Population):
    """The covariance moves by a lower triangle, in the coordinates that whiten its estimate."""

    starts = 16

    def __init__(self, result: Result, trajectory: PiecewiseTrajectory) -> None:
        self._trajectory = trajectory
        self._root = torch.linalg.cholesky(tensor(result.parameters["covariance"]))
        self._triangle = tuple(torch.from_numpy(x) for x in np.tril_indices(len(self._root)))
        law = {"triangle": self._root.new_zeros(len(self._triangle[0]))}
        scales = {"log_durations": torch.ones_like(trajectory.knots.log_durations)}
        super().__init__(result, trajectory.knots._asdict(), law, scales)

    @property
    def knots(self) -> Knots:
        return Knots(*(self.values[name] for name in Knots._fields))

    def curves(self, rows: Tensor, times: Tensor, middles: Tensor) -> Tensor:
        return self.knots.observe(
            rows, times - self._trajectory.start_time, self._trajectory.margin
        )

    def root(self) -> Tensor:
        change = torch.zeros_like(self._root).index_put(self._triangle, self.values["triangle"])
        return self._root + self._root @ change

    def log_hyperprior(self) -> Tensor:
        root, knots, fitted = self.root(), self.knots, self._trajectory.knots
        scatter = (torch.linalg.inv(root) @ self._root).square().sum()
        wishart = PRIOR_WEIGHT * len(root) * (scatter + 2 * root.diagonal().log().sum())
        spread = 5 * tensor(np.nanstd(np.asarray(self.result.observed), 0))
        moves = (
            (knots.values - fitted.values) / spread,
            knots.log_durations - fitted.log_durations,
        )
        return -(wishart + sum(move.square().sum() for move in moves)) / 2

    def own_report(self) -> Parameters:
        trajectory, root = replace(self._trajectory, knots=self.knots), self.root()
        curve = trajectory.curve_parameters("initial_value" in self.result.parameters)
        return curve | {"covariance": (root @ root.T).tolist()}


def _typical(value: Tensor) -> Tensor:
    """For finite differences, which forgive an error of several orders of magnitude."""
    overall = value.square().mean().sqrt() if value.any() else 1e3
    return value.abs() + 1e-3 * overall
