"""The simplest rival of a shape model: count the voxels, and fit a linear mixed model."""

import numpy as np
import pandas as pd
from scipy import optimize, stats


def own_slopes(table: pd.DataFrame) -> pd.Series:
    """Of each subject's ``voxels`` against ``age``, by least squares."""
    groups = table.groupby("subject")
    offsets = table["age"] - groups["age"].transform("mean")
    sums = pd.DataFrame({"top": offsets * table["voxels"], "bottom": offsets**2})
    sums = sums.groupby(table["subject"]).sum()
    return sums["top"] / sums["bottom"]


def visit_effect(table: pd.DataFrame, term: pd.Series) -> dict[str, float]:
    """The mean ``rate`` and the term's ``effect``, by least squares within subjects."""
    columns = table[["age", "voxels"]].assign(term=term.astype(float))
    within = columns - columns.groupby(table["subject"]).transform("mean")
    rate, effect = np.linalg.lstsq(within[["age", "term"]], within["voxels"], rcond=None)[0]
    return {"rate": rate, "effect": effect}


class MixedModel:
    """Correlated random intercepts and slopes in the time since entry, by maximum likelihood."""

    def __init__(self, table: pd.DataFrame) -> None:
        self._entries = table.groupby("subject")["age"].min()
        self._series = {
            name: (self._design(name, rows["age"]), rows["voxels"].to_numpy(float))
            for name, rows in table.groupby("subject")
        }
        start = [np.log(table["voxels"].std()), 0, np.log(own_slopes(table).std()), 4]
        self._deviance(optimize.minimize(self._deviance, start, method="L-BFGS-B").x)
        self.rate, self.rate_error = self._means[1], self._uncertainty[1, 1] ** 0.5

    def forecast(self, visits: pd.DataFrame) -> pd.DataFrame:
        """The volume at each subject and age, with its 95% bounds."""
        rows = []
        for name, age in zip(visits["subject"], visits["age"], strict=True):
            (design, seen), (new,) = self._series[name], self._design(name, [age])
            gain = np.linalg.solve(self._covariance(design), design @ self._effects).T
            mean = new @ (self._means + gain @ (seen - design @ self._means))
            variance = new @ (self._effects - gain @ design @ self._effects) @ new + self._noise
            rows.append((mean, *stats.norm.interval(0.95, mean, variance**0.5)))
        return pd.DataFrame(rows, visits.index, ["volume", "volume_lower", "volume_upper"])

    def _design(self, name: str, ages: object) -> np.ndarray:
        return np.vander(np.asarray(ages) - self._entries[name], 2, increasing=True)

    def _covariance(self, design: np.ndarray) -> np.ndarray:
        return design @ self._effects @ design.T + self._noise * np.eye(len(design))

    def _deviance(self, values: np.ndarray) -> float:
        root = np.array([[np.exp(values[0]), 0], [10 * values[1], np.exp(values[2])]])
        self._effects, self._noise = root @ root.T, np.exp(2 * values[3])
        return self._at_best_means()

    def _at_best_means(self) -> float:
        parts = [(x, y, np.linalg.inv(self._covariance(x))) for x, y in self._series.values()]
        self._uncertainty = np.linalg.inv(sum(x.T @ w @ x for x, _, w in parts))
        self._means = self._uncertainty @ sum(x.T @ w @ y for x, y, w in parts)
        return sum(
            (y - x @ self._means) @ w @ (y - x @ self._means) - np.linalg.slogdet(w)[1]
            for x, y, w in parts
        )


class QuadraticModel(MixedModel):
    """Of log volumes: correlated random intercepts, slopes and squares of the time since entry."""

    def __init__(self, table: pd.DataFrame) -> None:
        self._entries = table.groupby("subject")["age"].min()
        self._series = {
            name: (self._design(name, rows["age"]), np.log(rows["voxels"].to_numpy(float)))
            for name, rows in table.groupby("subject")
        }
        start = np.append(np.diag([0.1, 0.05, 0.03])[np.tril_indices(3)], 0.025)
        self._deviance(optimize.minimize(self._deviance, 10 * start, method="L-BFGS-B").x)

    def forecast(self, visits: pd.DataFrame) -> pd.DataFrame:
        return np.exp(super().forecast(visits))

    def _design(self, name: str, ages: object) -> np.ndarray:
        return np.vander((np.asarray(ages) - self._entries[name]) / 4, 3, increasing=True)

    def _deviance(self, values: np.ndarray) -> float:
        root = np.zeros((3, 3))
        root[np.tril_indices(3)] = values[:-1] / 10
        self._effects, self._noise = root @ root.T, (values[-1] / 10) ** 2 + 1e-10
        return self._at_best_means()
