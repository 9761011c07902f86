"""Fit counts with a noise law of your own: errors in two memory tests of 40 items each."""

import numpy as np
import pandas as pd
import torch
from scipy.special import expit
from torch import Tensor

import torchlong as tl


class Poisson(tl.NoiseLaw):
    """Counts whose mean is the curve. It has no parameter, and so needs no ``start``."""

    def log_prob(self, values: Tensor, curves: Tensor, parameters: dict[str, Tensor]) -> Tensor:
        return torch.xlogy(values, curves) - curves - torch.lgamma(values + 1)

    def sample(
        self, curves: Tensor, parameters: dict[str, Tensor], random: np.random.Generator
    ) -> np.ndarray:
        return random.poisson(curves.numpy())


# Simulated: the logits of the mean errors rise by 0.4 and 0.25 a year. Onsets deviate by 3 years,
# and log-accelerations by 0.3.
random = np.random.default_rng(0)
table = pd.DataFrame({"subject": np.repeat(range(150), 6), "age": np.tile(range(6), 150)})
effects = random.normal([[68], [72], [0]], [[3], [3], [0.3]], (3, 150))
entry, onset, pace = effects[:, table["subject"]]
table["age"] += entry
logits = np.outer(np.exp(pace) * (table["age"] - onset), [0.4, 0.25]) - [0.5, 1]
table[["words", "names"]] = random.poisson(40 * expit(logits))

# Logistic curves stay positive, as the mean of a count must.
model = tl.LogisticModel(range={"words": (0, 40), "names": (0, 40)}, sources=0, noise_law=Poisson())
fit = tl.fit(model, table)
print(fit)

position, velocity = (np.array(fit.parameters[name]) for name in ("position", "velocity"))
print("Rates of the logits:", (velocity / (position * (1 - position / 40))).round(2))
print(fit.predict(table[:4], at=table["age"][4:6]))
print(fit.simulate(2).to_frame())
