"""Numbers, as they meet a fitted model."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.data.cohort import Cohort
from torchlong.messages import refuse, warn
from torchlong.models.channel import Channel
from torchlong.models.history import History
from torchlong.models.laws.choice import check_values
from torchlong.models.laws.features import FeatureLaws
from torchlong.models.modes import find_modes
from torchlong.models.plans import Plan
from torchlong.models.population import Population
from torchlong.models.subjects import Subjects


class ScoreChannel(Channel):
    def __init__(self, population: Population) -> None:
        super().__init__(population)
        self._observed = np.asarray(self.result.observed)
        # Elsewhere, a sum could be an impossible value.
        self.persists = not self.result.has_own_law and self.result.settings.get("flat", True)

    def history(self, cohort: Cohort, device: torch.device) -> History:
        assert cohort.values is not None
        self.check_scales(cohort)
        evidence = self.population.as_evidence(cohort.values, cohort.censored)
        subjects = Subjects.of(self.population, cohort, evidence)
        return History(subjects, find_modes(subjects))

    def check_scales(self, cohort: Cohort) -> None:
        """That they are the fit's. One new patient may be extreme, so this is lenient."""
        check_values(self.result.noise_law, cohort)
        ranges = {} if self.result.has_own_law else self.result.settings.get("range", {})
        problems = list[str]()
        for (name, new), old in zip(cohort.numbers.items(), self._observed.T, strict=True):
            seen = ranges.get(name, old)
            low, high = np.nanmin(seen), np.nanmax(seen)
            if far := np.flatnonzero(np.maximum(low - new, new - high) > high - low).tolist():
                (problems.append if name in ranges else warn)(
                    f"{name!r} is {new[far[0]]:g} for {cohort.describe(far[0])}, far outside the "
                    f"fit's {low:g} to {high:g}. Check its unit, and any code for missing."
                )
        refuse(problems)

    def residuals(self) -> pd.DataFrame:
        """A censored value leaves none if its curve lies beyond it."""
        left, law = self._observed - self.result.fitted().values, self.population.noise.law
        if (sides := law._working(self._observed, self.result.censored)[1]) is not None:
            left[sides * left < 0] = 0.0
        return pd.DataFrame(left, columns=self.result.columns.features)

    def unexplained(self, subjects: Subjects, fitted: Tensor) -> dict[str, float]:
        return {"residual": self.squared_size(subjects, fitted, fitted - subjects.evidence.values)}

    def measures(self) -> tuple[list[str], np.ndarray]:
        return list(self.result.columns.features), self._observed

    def simulate_measures(
        self, rows: pd.DataFrame, plan: Plan, random: np.random.Generator
    ) -> np.ndarray:
        clean = self.result.trajectory.observe(rows, plan.times)
        clean = np.asarray(clean) + self.result.shifts(plan.visit_design(self.result))
        return self.population.with_noise(clean, random).clip(*self.result.bounds())

    def forecast_errors(
        self, past: Cohort, future: Cohort, forecasts: pd.DataFrame
    ) -> dict[str, np.ndarray]:
        assert future.values is not None
        lasts = pd.DataFrame(past.values).groupby(np.array(past.subjects, object)).last()
        lasts, values, rows = lasts.loc[list(future.subjects)].to_numpy(), future.values, {}
        if isinstance(law := self.result.noise_law, FeatureLaws):  # as the fit would take them
            lasts, values = lasts.clip(*law.censor), values.clip(*law.censor)
        features = self.result.columns.features
        for name, seen, last in zip(features, values.T, lasts.T, strict=True):
            mean, lower, upper = (forecasts[name + x].to_numpy() for x in ("", "_lower", "_upper"))
            measures = (mean - seen) ** 2, (last - seen) ** 2, (lower <= seen) & (seen <= upper)
            rows[name] = np.stack(measures)[:, np.isfinite(seen + last)]
        ranges = self.result.settings.get("range", {}).values()
        spans = {abs(end - start) for start, end in ranges}
        if len(ranges) == len(rows) > 1 and len(spans) == 1:  # only then are they in one unit
            rows["all features"] = np.hstack(list(rows.values()))
        return rows
