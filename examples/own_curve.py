"""Add a curve of your own. Classes, events, censoring and all the rest then work with it."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

import torchlong as tl


class Gompertz(tl.Curve):
    """Two sizes grow towards limits of their own, at a common rate. Subjects differ in two ways."""

    parameters = (
        tl.Parameter("limit", [10.0, 10.0], "positive", labels=["liver", "lung"]),
        tl.Parameter("steepest_at", [4.0, 4.0], labels=["liver", "lung"]),
        tl.Parameter("rate", 1.0, "positive"),
    )
    effects = (tl.Effect("log_size"), tl.Effect("delay"))

    def __call__(self, values: dict[str, Tensor], effects: Tensor, points: tl.Points) -> Tensor:
        log_size, delay = effects.split(1, dim=1)
        since = points.times[:, None] - values["steepest_at"] - delay
        return values["limit"] * torch.exp(log_size - torch.exp(-values["rate"] * since))


def simulated() -> pd.DataFrame:
    """Growth at the rate 0.5, until death. Its hazard rises with the size in the liver."""
    random = np.random.default_rng(0)
    table = pd.DataFrame({"subject": np.repeat(range(100), 10), "year": np.tile(range(10), 100)})
    size, delay = random.normal(0, [[0.2], [1]], (2, 100))[:, table["subject"]]
    since = (table["year"].to_numpy() - delay)[:, None] - [3, 6]
    sizes = [12, 6] * np.exp(size[:, None] - np.exp(-0.5 * since))
    table[["liver", "lung"]] = random.normal(sizes, 0.3)
    lives = random.exponential(150 * np.exp(-0.3 * sizes[:, 0]))
    ends = (table["year"] + lives).where(lives < 1, 10).groupby(table["subject"]).transform("min")
    return table.assign(end=ends, died=ends < 10).query("year <= end")


if __name__ == "__main__":
    fit = tl.fit(tl.CurveModel(Gompertz()), simulated(), event="end,died")
    print(fit)
    print("Rate:", round(fit.parameters["rate"], 3))
