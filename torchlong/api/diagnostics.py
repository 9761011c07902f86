"""How well a fit describes its subjects."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from torchlong.api import questions
from torchlong.api.questions import BySubject
from torchlong.data.cohort import Cohort
from torchlong.errors import InputError
from torchlong.inference import diagnostics
from torchlong.inference.results import Result
from torchlong.io.new_data import personalized
from torchlong.io.sources import Data
from torchlong.validation import check_count
from torchlong.viz import arguments
from torchlong.viz.labels import time_axis

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Diagnostics:
    _result: Result

    def variance_explained(self) -> pd.Series:
        """The shares of onset and pace, of each other effect, and of the residual."""
        return diagnostics.variance_explained(self._result)

    def shrinkage(self) -> pd.DataFrame:
        """By effect: 0 if each subject's data fix it, and 1 if they say nothing of it.

        ``shrinkage`` is one less the standard deviation of the modes over the population's, and
        ``unresolved_variance`` is the mean posterior variance over the population's.
        """
        return diagnostics.shrinkage(personalized(self._result, None, {}))

    def predictive_check(
        self,
        bins: int = 8,
        simulations: int | None = None,
        seed: int = 0,
        *,
        by: BySubject | None = None,
        data: Cohort | Data | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """The data's 10th, 50th and 90th percentiles by time, beside those of simulated cohorts.

        For shapes they are of the volume, or else of the radius. By default it takes 400 cohorts,
        or 60 of shapes. It is made for each ``group`` of subjects that ``by`` gives: a covariate, a
        column of ``data``, or each subject's group by name.
        """
        check_count("bins", bins, 1)
        check_count("simulations", simulations, 2)
        check_count("seed", seed, 0)
        if by is None and (data is not None or options):
            raise InputError(f"Without by, the check takes no {next(iter(options), 'data')!r}.")
        groups = (
            None if by is None else questions.values_by_subject(self._result, by, data, options)
        )
        return diagnostics.predictive_check(self._result, bins, simulations, seed, groups)

    def plot_predictive_check(
        self, *, figure: "Figure | None" = None, ax: Any = None, **options: Any
    ) -> "Figure":
        """That visual predictive check, as a matplotlib figure."""
        from torchlong.viz.charts import target
        from torchlong.viz.checks import plot_predictive_check

        table = self.predictive_check(**options)
        return plot_predictive_check(table, time_axis(self._result), target(figure, ax))

    def standardized_residuals(self, seed: int = 0) -> pd.DataFrame:
        """A row per visit and feature: its ``fitted`` value, and its standardised ``residual``.

        If the model is right they are about standard normal, whatever the noise's distribution.
        They allow for serial correlation, and for each curve having been fitted to its visits.
        Those of ordinal and censored values are randomised, by the ``seed``.
        """
        check_count("seed", seed, 0)
        result = arguments.scores(self._result, "standardised residuals")
        return diagnostics.standardized_residuals(personalized(result, None, {}), seed)

    def plot_residuals(self, *, figure: "Figure | None" = None, ax: Any = None) -> "Figure":
        """For each feature: those against the time, the fitted value, and normal quantiles."""
        from torchlong.viz.charts import target
        from torchlong.viz.checks import plot_residuals

        table = self.standardized_residuals()
        return plot_residuals(table, time_axis(self._result), target(figure, ax))
