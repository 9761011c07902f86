"""What a fit answers about subjects. These are methods of :class:`.results.Fit`.

Wherever ``data`` is optional, the fit's own subjects stand in for it. ``options`` are those of
:func:`torchlong.read_cohort`.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchlong.api.posteriors import Posterior
from torchlong.api.subjects import (
    Values,
    matching_cohort,
    personalized,
    reading_of,
    values_by_subject,
)
from torchlong.data.cohort import Cohort
from torchlong.errors import InputError
from torchlong.inference import analyses
from torchlong.inference.backtest import Persistence, persistence
from torchlong.inference.forecasts import forecast
from torchlong.io.peers.leaspy import from_leaspy_effects
from torchlong.io.requests import read_effects, read_visits
from torchlong.io.sources import Data
from torchlong.models.results import Result
from torchlong.models.validation import check_count, check_level

When = Cohort | Data | float | Sequence[float] | np.ndarray


class Questions:
    _result: Result

    def personalize(
        self,
        data: Cohort | Data,
        *,
        samples: int = 0,
        level: float = 0.95,
        seed: int = 0,
        device: str | torch.device = "auto",
        **options: Any,
    ) -> pd.DataFrame:
        """New subjects' most probable effects, from one visit upward, in the order of the data.

        With some ``samples``, such as 1000, each effect also gets a deviation and an interval.
        """
        check_level(level)
        people = personalized(self._result, data, options, device)
        return Posterior(people, samples, seed).summary(level) if samples else people.table()

    def sample(
        self,
        data: Cohort | Data | None = None,
        *,
        samples: int = 1000,
        seed: int = 0,
        device: str | torch.device = "auto",
        **options: Any,
    ) -> Posterior:
        """Draws from each subject's posterior."""
        return Posterior(personalized(self._result, data, options, device), samples, seed)

    def predict(
        self,
        history: Cohort | Data,
        at: When,
        *,
        level: float = 0.95,
        carry: bool = True,
        samples: int = 1000,
        seed: int = 0,
        device: str | torch.device = "auto",
        **options: Any,
    ) -> pd.DataFrame:
        """Forecast subjects from their history: a cohort's table, in the order of ``at``.

        A feature is its posterior mean, and ``_lower`` and ``_upper`` bound what would be
        observed. A column of shapes comes with an ``_uncertainty`` per vertex, and its ``volume``.

        Parameters
        ----------
        at
            A table of subjects and times, or some times for every subject.
        carry
            Add what the model leaves unexplained in the subject's visits: for shapes their own
            anatomy, and for scores as much as proved to last in the fitted cohort.
        """
        check_level(level)
        check_count("samples", samples, 10)
        check_count("seed", seed, 0)
        cohort = matching_cohort(self._result, history, reading_of(options))
        visits = self._visits(at, cohort.subjects, options, cohort.origins)
        if wanted := [
            row for row, x in enumerate(pd.Index(cohort.subjects).isin(visits["subject"])) if x
        ]:
            cohort = cohort.select(wanted)
        people = personalized(self._result, cohort, {}, device)
        lasting = carry and (self._result.observed is None or self._persistence)
        return forecast(people, visits, level, int(samples), int(seed), lasting)

    def curves(self, at: When, individuals: Data | None = None) -> pd.DataFrame:
        """Subjects' own curves, free of noise, as a cohort's table.

        ``individuals`` holds their effects, as :attr:`individuals` or Leaspy names them. By default
        they are the fitted subjects. Aligned shapes come in the model's frame.
        """
        result, effects = self._result, self._result.individuals
        if individuals is not None:
            effects = from_leaspy_effects(read_effects(individuals, result.columns), result)
        return result.curves(self._visits(at, effects["subject"], {}, {}), effects).to_frame()

    def disease_age(self, data: Cohort | Data | None = None, **options: Any) -> pd.DataFrame:
        """For each visit, the age at which the average trajectory is as far along."""
        result, visits, rows = self._result, self._result.visits, self._result.individuals
        if data is not None:
            cohort = matching_cohort(result, data, reading_of(options))
            visits, rows = (
                pd.DataFrame({"subject": cohort.subjects, "time": cohort.times}),
                self.personalize(cohort),
            )
        if visits.empty:
            raise InputError("This model came without subjects. Give it a table of visits.")
        times = visits["time"].to_numpy(float, copy=True)
        ages = result.trajectory.ages_on_average(
            rows.set_index("subject").loc[visits["subject"]], times
        )
        columns = dict(zip(result.columns[:2], (list(visits["subject"]), times), strict=True))
        return pd.DataFrame(columns | {"disease_age": ages})

    def align_event(
        self,
        events: Values,
        data: Cohort | Data | None = None,
        *,
        where: Values | None = None,
        **options: Any,
    ) -> analyses.EventAlignment:
        """Find the one disease age that best stands for an event, such as diagnosis.

        Parameters
        ----------
        events
            Each fitted subject's time of the event, by name; or a column of ``data``.
        where
            Likewise: 1 for those who had the event, and 0 for those whose time is only censored.
        """
        times = values_by_subject(self._result, events, data, options)
        if where is not None:
            had = values_by_subject(self._result, where, data, options).map(_had)
            times = times[had.reindex(times.index, fill_value=False).astype(bool)]
        return analyses.align_event(self._result, self._result.individuals, self._in_order(times))

    def compare_groups(
        self, groups: Values, data: Cohort | Data | None = None, **options: Any
    ) -> pd.DataFrame:
        """Mann-Whitney tests of each effect between each two groups of the fitted subjects.

        ``groups`` has each subject's group, by name, or is a column of ``data``. ``p_holm`` allows
        for the number of tests.
        """
        values = values_by_subject(self._result, groups, data, options)
        return analyses.compare_groups(self._result, self._result.individuals, values)

    def rupture_times(
        self, data: Cohort | Data | None = None, *, level: float = 0.95, **options: Any
    ) -> pd.DataFrame:
        """Of a piecewise model: each subject's, with deviations and intervals."""
        self._need_pieces()
        return self.sample(data, **options).summary(level).filter(regex="^subject$|^rupture_time")

    @cached_property
    def _persistence(self) -> Persistence | None:
        return persistence(self._result)

    def _need_pieces(self) -> None:
        if "covariance" not in self._result.parameters:
            raise InputError(f"The {self._result.model} model has one phase. Fit a piecewise one.")

    def _in_order(self, values: pd.Series) -> pd.Series:
        places = pd.Index(self._result.individuals["subject"]).get_indexer(values.index)
        return values.iloc[np.argsort(places, kind="stable")]

    def _visits(
        self,
        at: When,
        subjects: Sequence[str],
        options: dict[str, Any],
        origins: Mapping[str, float],
    ) -> pd.DataFrame:
        if not isinstance(at, Real | list | tuple | range | np.ndarray | pd.Series | pd.Index):
            return read_visits(at, reading_of(options), self._result.columns, origins)
        times = pd.to_numeric(pd.Series(np.ravel(np.asarray(at))), errors="coerce").astype(float)
        if not (len(times) and np.isfinite(times).all()):
            raise InputError(f"at must be a table of visits, or some finite times; not {at!r}.")
        pairs = pd.MultiIndex.from_product(
            [list(dict.fromkeys(subjects)), times], names=["subject", "time"]
        )
        return pairs.to_frame(index=False)


def _had(value: Any) -> bool:
    word = "0" if pd.isna(value) else str(value).casefold().removesuffix(".0")
    if word not in ("1", "true", "yes", "0", "false", "no"):
        raise InputError(f"where must hold 1 or 0 for each subject, not {value!r}.")
    return word in ("1", "true", "yes")
