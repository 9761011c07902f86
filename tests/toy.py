"""A model with exact answers, which also shows that the sampler needs nothing but its protocol."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchlong.chunks import Chunks
from torchlong.sampler.blocks import Block
from torchlong.sampler.protocol import INDIVIDUAL, Densities, Latent, Watched, cross
from torchlong.workers import ALONE


@dataclass
class RandomIntercepts:
    """y_ij = profile_j + intercept_i + noise. Its information is wrong by the factor `error`."""

    data: torch.Tensor
    basis: torch.Tensor | None = None
    error: float = 1.0
    following: float = 0.0  # the share of the true cross curvature that it gives

    def __post_init__(self):
        self.blocks = [
            Block("profile", self.data.new_zeros(self.data.shape[1], 1), 100.0, self.basis)
        ]

        self.workers, self.chunks = ALONE, Chunks(np.ones(len(self.data)), self.data.device)

    def select(self, span):
        return replace(self, data=self.data[span])

    def start(self):
        latent = Latent({"profile": self.blocks[0].prior_mean}, torch.zeros_like(self.data[:, :1]))
        return latent, {"noise": self.data.new_tensor(4.0), "spread": self.data.new_tensor(4.0)}

    def trajectory(self, population):
        return population["profile"][:, 0]

    def densities(self, trajectory, latent, parameters):
        misfit = (self.data - trajectory - latent.individual).square().sum(1, keepdim=True)
        variance, visits = parameters["noise"], self.data.shape[1]
        likelihood = -(misfit[:, 0] / variance + visits * (2 * math.pi * variance).log()) / 2
        prior = -latent.individual[:, 0].square() / (2 * parameters["spread"])
        return Densities(likelihood, prior, misfit)

    def draw_prior(self, latent, parameters, generator):
        draws = torch.empty_like(latent.individual).normal_(generator=generator)
        return latent._replace(individual=draws * parameters["spread"].sqrt())

    def effect_statistics(self, latent, parameters):
        return {"intercepts": latent.individual.square().sum()}

    def data_statistics(self, latent, misfit, parameters):
        return {"residuals": misfit.sum()}

    def maximise(self, statistics):
        return {
            "noise": statistics["residuals"] / self.data.numel(),
            "spread": statistics["intercepts"] / len(self.data),
        }

    def information(self, latent, parameters):
        n, visits = self.data.shape
        basis = torch.eye(visits, dtype=torch.float64) if self.basis is None else self.basis
        subject = visits / parameters["noise"] + 1 / parameters["spread"]
        coupling = self.following / parameters["noise"] * basis.sum(0).expand(n, 1, -1)
        return ({cross("profile"): coupling} if self.following else {}) | {
            "profile": self.error * n / parameters["noise"] * (basis.T @ basis)[None],
            INDIVIDUAL: self.error * subject.expand(n, 1, 1),
        }

    def expand(self, latent, parameters, step):
        shift = step * latent.individual.mean()
        return Latent({"profile": latent.population["profile"] + shift}, latent.individual - shift)

    def watch(self, latent, parameters, information):
        n, level = len(self.data), latent.population["profile"].mean()
        watched = {
            name: Watched(value, value * (2 / n) ** 0.5) for name, value in parameters.items()
        }
        return watched | {"level": Watched(level, (parameters["spread"] / n).sqrt())}
