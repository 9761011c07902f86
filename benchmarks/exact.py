"""Exact maxima of the marginal likelihood of straight lines, with none of torchlong's code.

A table has ``subject``, ``time``, the features, and any covariates. Features may be missing.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import torch
from scipy.optimize import minimize
from torch import Tensor

_NODES = torch.linspace(-5.5, 5.5, 221, dtype=torch.float64)  # of the standardised log-pace


class Lines:
    """The cohort as padded arrays ``(subjects, visits, ...)``, with every column standardised.

    The likelihoods are those of the values in their own units.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        features: Sequence[str],
        covariates: Sequence[str] = (),
        visit_covariates: Sequence[str] = (),
    ) -> None:
        subject, visit = pd.factorize(table["subject"])[0], table.groupby("subject").cumcount()

        def padded(names: Sequence[str], common_scale: bool = False) -> tuple[Tensor, np.ndarray]:
            values = table[[*names]].to_numpy(float)
            scales = np.nanstd(values, 0) if names else np.ones(0)
            scales = np.full_like(scales, scales.mean()) if common_scale else scales
            cells = np.full((subject.max() + 1, visit.max() + 1, len(names)), np.nan)
            cells[subject, visit] = (values - np.nanmean(values, 0)) / scales
            return torch.from_numpy(cells), scales

        # Space shifts are orthogonal to the velocity, so the features keep their relative units.
        values, scales = padded(features, common_scale=True)
        self.seen, self.values = values.isfinite().double(), values.nan_to_num()
        self.times = padded(["time"])[0].nan_to_num()
        self.design = padded(covariates)[0][:, 0]
        self.visit_design = padded(visit_covariates)[0].nan_to_num()
        self._constant = -self.seen.sum().item() * math.log(scales[0] * math.sqrt(2 * math.pi))

    def free_slopes(self) -> float:
        """The linear mixed model, with a full covariance of intercepts and slopes."""
        size, terms = self.values.shape[-1], self.design.shape[1]
        identity = torch.eye(size, dtype=torch.float64).expand(*self.values.shape, size)
        loadings = torch.cat([identity, identity * self.times[..., None]], -1)

        def log_likelihood(p: dict[str, Tensor]) -> Tensor:
            means = (loadings @ (p["mean"] + self.design @ p["effects"])[:, None, :, None])[..., 0]
            return self._gaussian(means, loadings @ p["root"].tril(), p).sum()

        start = {"mean": np.zeros(2 * size), "effects": np.zeros((terms, 2 * size))}
        return max(
            self._maximum(log_likelihood, start | {"root": x * np.eye(2 * size)})
            for x in (0.1, 0.5)
        )

    def warped(self, sources: int, reference_prior: bool = False) -> float:
        """The linear model with an onset and a pace. Given the pace, all else is Gaussian.

        With ``reference_prior``, it is the likelihood at the mode under the manual's prior of the
        reference time.
        """
        size, terms = self.values.shape[-1], self.design.shape[1]

        def log_likelihood(p: dict[str, Tensor]) -> Tensor:
            velocity, (shift, pace, own) = (
                p["velocity"],
                (self.design @ p["effects"]).split([1, 1, sources], 1),
            )
            modulation = p["modulation"] - torch.outer(p["modulation"] @ velocity, velocity) / (
                velocity @ velocity
            )
            speeds = (pace + p["pace_std"] * _NODES[:, None, None]).exp()[..., None] * velocity
            means = (
                p["position"]
                + (own @ modulation)[:, None]
                + speeds * (self.times - p["reference"] - shift[..., None])
            )
            columns = modulation.T.expand(*speeds.shape, sources)
            loadings = torch.cat([p["shift_std"] * speeds[..., None], columns], -1)
            weights = (-_NODES.square() / 2).log_softmax(0)[:, None]
            return (self._gaussian(means, loadings, p) + weights).logsumexp(0).sum()

        lever = self.seen * (
            self.times - (self.times * self.seen).sum(1, True) / self.seen.sum(1, True).clamp(min=1)
        )
        slopes = ((lever * self.values).sum((0, 1)) / lever.square().sum((0, 1))).numpy()
        start = {
            "position": np.zeros(size),
            "velocity": slopes,
            "modulation": np.random.default_rng(0).normal(0, 0.1, (sources, size)),
            "effects": np.zeros((terms, 2 + sources)),
            "reference": 0.0,
            "shift_std": 0.5,
            "pace_std": 0.3,
        }
        return self._maximum(log_likelihood, start, "reference" if reference_prior else None)

    def _gaussian(self, means: Tensor, loadings: Tensor, p: dict[str, Tensor]) -> Tensor:
        """By subject, with standard normal effects integrated out by Woodbury's identity."""
        weights = self.seen * (-2 * p["log_noise"]).exp()
        residuals = self.values - self.visit_design @ p["visit_effects"] - means
        weighted, pulled = weights, weights * residuals
        if loadings.shape[-3] == 1:  # the same at every visit
            weighted, pulled = weighted.sum(-2, True), pulled.sum(-2, True)
        flat = loadings.flatten(-3, -2)
        precision = flat.mT @ (weighted.flatten(-2)[..., None] * flat) + torch.eye(flat.shape[-1])
        root = torch.linalg.cholesky_ex(precision).L
        white = torch.linalg.solve_triangular(
            root, flat.mT @ pulled.flatten(-2)[..., None], upper=False
        )
        squares = (weights * residuals.square()).sum((-1, -2)) - white.square().sum((-1, -2))
        logs = (self.seen * p["log_noise"]).sum((-1, -2)) + root.diagonal(0, -2, -1).log().sum(-1)
        return -squares / 2 - logs

    def _maximum(
        self,
        log_likelihood: Callable[[dict[str, Tensor]], Tensor],
        start: dict,
        held: str | None = None,
    ) -> float:
        """The parameter ``held`` has a standard normal prior."""
        size = self.values.shape[-1]
        start = start | {
            "log_noise": np.full(size, -1.5),
            "visit_effects": np.zeros((self.visit_design.shape[-1], size)),
        }
        sizes = [np.size(x) for x in start.values()]

        def named(flat: Tensor) -> dict[str, Tensor]:
            parts = zip(start.items(), flat.split(sizes), strict=True)
            return {name: x.view(np.shape(like)) for (name, like), x in parts}

        def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
            parameters = named(leaf := torch.tensor(flat, requires_grad=True))
            value = (parameters[held].square() / 2 if held else 0) - log_likelihood(parameters)
            if not value.isfinite():
                return 1e10, 0 * flat
            return value.item(), torch.autograd.grad(value, leaf)[0].numpy()

        first = np.concatenate([np.ravel(x) for x in start.values()])
        scale = np.eye(len(first)) / self.seen.sum().item()
        options = {"gtol": 0.02, "maxiter": 300, "hess_inv0": scale}
        best = minimize(loss, first, jac=True, method="BFGS", options=options).x
        return self._constant + log_likelihood(named(torch.from_numpy(best))).item()
