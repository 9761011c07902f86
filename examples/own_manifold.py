"""Fit the geodesic model on a manifold of your own: positive sizes that grow exponentially."""

import numpy as np
import pandas as pd
from torch import Tensor

import torchlong as tl


class Positive(tl.geometry.Manifold):
    """Positive numbers with the metric 1 / x², so that equal ratios are equally far apart."""

    def inner(self, point: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return (a * b / point**2).sum(-1)

    def exp(self, point: Tensor, velocity: Tensor) -> Tensor:
        return point * (velocity / point).exp()

    def transport(self, point: Tensor, velocity: Tensor, vector: Tensor) -> Tensor:
        return vector * (velocity / point).exp()


# Simulated: two lesions per subject, which grow at the rates 0.3 and 0.1 a year on average.
random = np.random.default_rng(0)
table = pd.DataFrame({"subject": np.repeat(range(80), 5), "year": np.tile(range(5), 80)})
pace, shift, source = random.normal(0, [[0.2], [1], [0.1]], (3, 80))[:, table["subject"]]
logs = np.outer(np.exp(pace) * (table["year"] - 2 - shift), [0.3, 0.1]) + np.outer(source, [-1, 3])
table[["liver", "lung"]] = random.normal([8, 5] * np.exp(logs), 0.1)

fit = tl.fit(tl.GeodesicModel(Positive(2), sources=1), table)
print(fit)
print("Rates:", np.divide(fit.parameters["velocity"], fit.parameters["position"]).round(2))
