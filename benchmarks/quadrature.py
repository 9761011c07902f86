"""The exact marginal likelihood of one logistic score, with none of torchlong's code.

A subject's curve is ``expit(level + slope · (t - its mean time))``. Its residuals on a fine grid
of level and log-slope do not depend on the parameters, so they are computed once.
"""

import math
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.optimize import minimize
from scipy.special import expit, logit


class Quadrature:
    def __init__(self, visits: pd.DataFrame, fineness: int = 1) -> None:
        # Levels are close near 0, where the curve is sensitive, and reach far, where it is flat.
        places, log_slopes = (
            np.linspace(-3.5, 3.5, 300 * fineness),
            np.linspace(-5, 3, 120 * fineness),
        )
        levels, cells = 3 * np.sinh(places), 3 * np.cosh(places) * (places[1] - places[0])
        self._log_cells = torch.tensor(np.log(cells * (log_slopes[1] - log_slopes[0])))[:, None]
        squares, middles, counts = [], [], []
        for _, own in visits.groupby("subject"):
            offsets = own["time"].to_numpy() - own["time"].mean()
            curves = expit(levels[:, None, None] + np.exp(log_slopes)[:, None] * offsets)
            squares.append(((curves - own["score"].to_numpy()) ** 2).sum(-1))
            middles.append(own["time"].mean())
            counts.append(len(own))
        self._squares, self._count = torch.tensor(np.array(squares)), sum(counts)
        self._middles = torch.tensor(middles, dtype=torch.float64)[:, None, None]
        self._levels, self._log_slopes = torch.tensor(levels)[:, None], torch.tensor(log_slopes)

    def log_likelihood(self, parameters: dict[str, Any]) -> float:
        return self._value(torch.tensor(_coordinates(parameters))).item()

    def maximum(self, start: dict[str, Any]) -> float:
        scales = np.array([0.1, 0.03, 0.5, 0.05, 0.05, 0.02])

        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            point = torch.tensor(x * scales, requires_grad=True)
            value = -self._value(point)
            return value.item(), torch.autograd.grad(value, point)[0].numpy() * scales

        found = minimize(
            loss, _coordinates(start) / scales, jac=True, options={"gtol": 5e-3, "maxiter": 40}
        )
        return -found.fun

    def _value(self, x: torch.Tensor) -> torch.Tensor:
        level, log_rate, reference, log_shift, log_pace, log_noise = x
        shifts = self._middles - reference - (self._levels - level) / self._log_slopes.exp()
        paces = (self._log_slopes - log_rate) / log_pace.exp()
        exponent = self._log_cells - self._log_slopes  # |∂onset / ∂level| is 1 / slope
        exponent = exponent - paces.square() / 2
        exponent = exponent - shifts.square() / (2 * (2 * log_shift).exp())
        exponent = exponent - self._squares / (2 * (2 * log_noise).exp())
        each = exponent.logsumexp((1, 2)) - log_shift - log_pace - math.log(2 * math.pi)
        return each.sum() - self._count * (log_noise + math.log(2 * math.pi) / 2)


def _coordinates(parameters: dict[str, Any]) -> np.ndarray:
    p, v = (np.ravel(parameters[name])[0] for name in ("position", "velocity"))
    spreads = [parameters[f"{name}_std"] for name in ("time_shift", "log_acceleration", "noise")]
    return np.array(
        [logit(p), math.log(v / (p * (1 - p))), parameters["reference_time"], *np.log(spreads)]
    )
