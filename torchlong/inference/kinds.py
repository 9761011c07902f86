"""How one kind of data meets a fitted model. Numbers do so here, and meshes in ``shapes``."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.data.cohort import Cohort
from torchlong.errors import InputError
from torchlong.fitting.modes import find_cases
from torchlong.inference.history import History
from torchlong.inference.panels import panel_of, sorted_panel
from torchlong.inference.plans import Plan
from torchlong.messages import refuse, warn
from torchlong.model.panel import Panel
from torchlong.model.parameters import ValueTree
from torchlong.model.quantities import CLASS, CLASS_PROBABILITY, Effect, Quantity
from torchlong.model.reporting import quantities
from torchlong.model.simulation import draw_subjects
from torchlong.model.subjects import Subjects

if TYPE_CHECKING:
    from torchlong.inference.results import Result

Drawn = tuple[pd.DataFrame, tuple[Tensor, Tensor | None]]
"""New subjects: their table, and their rows with their labels."""


class Kind(ABC):
    """All that inference needs to know of the data's kind. Cohorts come in canonical order."""

    simulations = 400
    """How many cohorts a predictive check can afford."""

    def __init__(self, result: "Result") -> None:
        self.result = result

    @cached_property
    def subjects(self) -> Subjects:
        """Those of the fit, with their data, and with no class given."""
        result, data = self.result, self.result.data
        if data.visits.empty:
            raise InputError("This model came without subjects. Give it a table of visits.")
        given = data.visits, data.visit_design, self.observed(), data.events
        panel = sorted_panel(result.settings, result.subject_design(), *given)
        return Subjects(result.model, result.values, panel)

    def subjects_of(self, cohort: Cohort, *observed: Any) -> Subjects:
        """Those of a cohort, with what each channel ``observed`` of them."""
        result = self.result
        return Subjects(result.model, result.values, panel_of(result.settings, cohort, observed))

    def fitted_history(self) -> History:
        subjects, rows = self.result.at_estimates()
        return History(self.result, *find_cases(self.subjects, subjects.effects(rows)))

    @abstractmethod
    def observed(self) -> tuple[Any, ...]:
        """By channel, of the fit's own visits, in the user's order."""

    @abstractmethod
    def history(self, cohort: Cohort, device: torch.device) -> History:
        """Of new subjects."""

    @abstractmethod
    def residuals(self) -> pd.DataFrame:
        """A row for each fitted visit."""

    def squared_size(self, subjects: Subjects, fitted: Tensor, change: Tensor) -> float:
        """Of a change of the fitted curves, summed over the visits, in units of the noise."""
        return (
            (change[..., None] * subjects.derivatives(fitted).weigh(change[..., None])).sum().item()
        )

    @abstractmethod
    def unexplained(self, subjects: Subjects, fitted: Tensor) -> dict[str, float]:
        """The same of what the curves leave, by the name of each part of it."""

    def new_subjects(self, plan: Panel, random: np.random.Generator) -> Drawn:
        model, values = self.result.model, self.result.values
        rows, labels = draw_subjects(model, values, plan, random)
        effects = model.coordinates(values, plan.middles, labels).effects(rows)
        return self.result.trajectory.table(effects, labels), (rows, labels)

    @abstractmethod
    def simulated(
        self, plan: Plan, truth: pd.DataFrame, drawn: np.ndarray, random: np.random.Generator
    ) -> Cohort:
        """From what the model's first channel has ``drawn`` at those visits of the ``truth``."""

    @abstractmethod
    def measures(self) -> tuple[list[str], np.ndarray]:
        """What a predictive check compares: its names, and ``(visits, measures)`` as observed."""

    @abstractmethod
    def simulated_measures(
        self, plan: Plan, truth: pd.DataFrame, drawn: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """Those of a simulated cohort."""

    @property
    def checked(self) -> Sequence["Kind"]:
        """The parts that a predictive check looks at in turn."""
        return [self]

    @abstractmethod
    def forecast_errors(
        self, past: Cohort, future: Cohort, forecasts: pd.DataFrame
    ) -> dict[str, np.ndarray]:
        """By feature ``(3, visits)``: squared errors, those of the last value, and coverage."""

    @property
    def derived(self) -> Sequence[str]:
        """The columns of the individuals that only name a class, or that repeat an effect."""
        own = (name for block in self.result.model.paths.values() for name in block.derived)
        return [CLASS, CLASS_PROBABILITY, *own]

    @property
    def shifted(self) -> Sequence[Effect]:
        """The effects that the fit reports the covariates' effects on."""
        return [*self.result.model.effects.effects, *self.result.model.curve.fixed_effects]

    def quantities(self, values: ValueTree) -> list[Quantity]:
        """What the fit would report at those values."""
        return quantities(self.result.model, values)

    def described(self) -> list[Quantity]:
        """How a summary shows each of the fit's parameters."""
        return self.quantities(self.result.values)

    def before_errors(self) -> "Result":
        """The fit, with whatever its standard errors build on."""
        return self.result

    @property
    def inflation(self) -> float:
        """A factor on the covariance of the estimates."""
        return 1.0

    @property
    def confounded(self) -> Sequence[str]:
        """The standard deviations that deserve a warning if the data do not determine them."""
        return self.result.model.clock.confounded

    def widened(self, errors: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The standard errors, with what the likelihood's curvature does not show."""
        return errors

    def freedom(self, identified: int) -> int:
        """How many numbers the fit estimated, if so many of the model's are identified."""
        return identified + self.result.model.curve.estimated_constants

    def completed(self, statistics: dict[str, Any]) -> dict[str, Any]:
        """With those of anything that was estimated outside the model."""
        return statistics

    def intervals(self, level: float) -> dict[str, Sequence[float]]:
        """Any that the delta method would get wrong, by their rows."""
        return {}


class Numbers(Kind):
    def __init__(self, result: "Result") -> None:
        super().__init__(result)
        self._noise, self._observed = result.model.noise, np.asarray(result.data.observed)

    def observed(self) -> tuple[Any, ...]:
        return (self._noise.scores(self._observed, self.result.data.censored),)

    def history(self, cohort: Cohort, device: torch.device) -> History:
        self.check_scales(cohort)
        scores = self._noise.scores(np.asarray(cohort.values), cohort.censored)
        return History(self.result, *find_cases(self.subjects_of(cohort, scores)))

    def check_scales(self, cohort: Cohort) -> None:
        """That they are the fit's. One new patient may be extreme, so this is lenient."""
        self._noise.check(cohort)
        settings, problems = self.result.settings, list[str]()
        ranges = {} if "noise_law" in settings else settings.get("range", {})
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
        left, sides = self._observed - self.result.fitted().values, self.observed()[0].sides.numpy()
        if sides.size:
            left[sides * left < 0] = 0.0
        return pd.DataFrame(left, columns=self.result.columns.features)

    def unexplained(self, subjects: Subjects, fitted: Tensor) -> dict[str, float]:
        left = fitted - subjects.data.observed[0].values
        return {"residual": self.squared_size(subjects, fitted, left)}

    def simulated(
        self, plan: Plan, truth: pd.DataFrame, drawn: np.ndarray, random: np.random.Generator
    ) -> Cohort:
        cohort = self.result.cohort(truth["subject"][plan.subject], plan.times, drawn, truth)
        return replace(cohort, censored=self._noise.marks(drawn))

    def measures(self) -> tuple[list[str], np.ndarray]:
        return list(self.result.columns.features), self._observed

    def simulated_measures(
        self, plan: Plan, truth: pd.DataFrame, drawn: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        return drawn.clip(*self.result.bounds())

    def forecast_errors(
        self, past: Cohort, future: Cohort, forecasts: pd.DataFrame
    ) -> dict[str, np.ndarray]:
        lasts = pd.DataFrame(past.values).groupby(np.array(past.subjects, object)).last()
        lasts = self._noise.as_fitted(lasts.loc[list(future.subjects)].to_numpy())
        values, rows = self._noise.as_fitted(np.asarray(future.values)), {}
        for name, seen, last in zip(self.result.columns.features, values.T, lasts.T, strict=True):
            mean, lower, upper = (forecasts[name + x].to_numpy() for x in ("", "_lower", "_upper"))
            measures = (mean - seen) ** 2, (last - seen) ** 2, (lower <= seen) & (seen <= upper)
            rows[name] = np.stack(measures)[:, np.isfinite(seen + last)]
        ranges = self.result.settings.get("range", {}).values()
        spans = {abs(end - start) for start, end in ranges}
        if len(ranges) == len(rows) > 1 and len(spans) == 1:  # only then are they in one unit
            rows["all features"] = np.hstack(list(rows.values()))
        return rows
