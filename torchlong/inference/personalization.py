"""A fitted model, brought to subjects' data: their modes, and draws from their posteriors."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from torchlong.data.cohort import Cohort
from torchlong.errors import InputError
from torchlong.inference.history import History
from torchlong.inference.importance import REPLICATES, Sample, draws_per_run, posterior_draws
from torchlong.inference.results import Result
from torchlong.messages import some, warn
from torchlong.model.subjects import Subjects

_FEW_DRAWS = 30


@dataclass(frozen=True, eq=False)
class Personalized:
    """``order`` is that of the subjects in the user's table."""

    history: History
    order: list[str]

    @classmethod
    def of(cls, result: Result, cohort: Cohort | None, device: torch.device) -> "Personalized":
        """With no cohort, of the fit's own subjects."""
        if cohort is None:
            return cls(result.kind.fitted_history(), list(result.individuals["subject"]))
        ordered = cohort.select(cohort.canonical_order())
        _warn_of_times(result, ordered)
        history = result.kind.history(ordered, device)
        heights = history.cases.pooled(history.modes.heights[0])
        if lost := (~heights.isfinite()).nonzero()[:, 0].tolist():
            who = some(history.subjects.names[k] for k in lost)
            raise InputError(
                f"The model cannot reach the visits of the subjects {who}. Check that their times "
                "and values are in the units of the fit, and that its noise allows them."
            )
        return cls(history, list(dict.fromkeys(cohort.subjects)))

    @property
    def subjects(self) -> Subjects:
        return self.history.subjects

    @property
    def places(self) -> np.ndarray:
        """Of the subjects, in the user's order, among the sorted ones."""
        return pd.Index(self.subjects.names).get_indexer(self.order)

    def table(self) -> pd.DataFrame:
        """The modes, as a fit's ``individuals``."""
        return self.history.table().iloc[self.places].reset_index(drop=True)

    def sample(self, count: int, seed: int) -> Sample:
        """About ``count`` draws: as many for each of the independent runs."""
        history = self.history
        found = posterior_draws(history.cases, history.modes, count, np.random.default_rng(seed))
        if poor := (found.effective < min(_FEW_DRAWS, count / 10)).nonzero()[:, 0].tolist():
            who = some(self.subjects.names[k] for k in poor)
            warn(
                f"The posteriors of {who} are hard to sample, "
                "and their draws are worth few independent ones. Ask for more samples."
            )
        return found

    def for_forecasts(self, count: int, seed: int) -> Sample:
        """Draws; or as many copies of the modes, where a forecast would not read them."""
        if self.history.needs_draws or self.subjects.model.hazard:
            return self.sample(count, seed)
        rows = self.history.rows.expand(draws_per_run(count) * REPLICATES, -1, -1)
        return Sample(rows, None, rows.new_ones(rows.shape[1]))


def _warn_of_times(result: Result, cohort: Cohort) -> None:
    first, last = (
        result.visits["time"].agg(["min", "max"]) if len(result.visits) else result.ages(2)
    )
    beyond = np.maximum(first - cohort.times, cohort.times - last)
    if far := np.flatnonzero(beyond > (last - first) / 2).tolist():
        warn(
            f"The fit saw {result.columns.time} from {first:.4g} to {last:.4g}, far from these "
            f"visits: {some(map(cohort.describe, far))}. Is the time in the fit's unit?"
        )
