"""What a fit says of its whole population: the mean curve, classes, levels and survival."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from torchlong.errors import NotApplicable
from torchlong.inference.population_curves import class_curves, mean_curve
from torchlong.inference.results import Result
from torchlong.inference.standard_errors import with_covariance
from torchlong.inference.survival import survival_check
from torchlong.shapes.results import known_shapes
from torchlong.validation import check_level
from torchlong.viz import arguments

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Ages = Sequence[float] | np.ndarray | None


class Populations(ABC):
    _result: Result

    @abstractmethod
    def covariate_effects(self) -> pd.DataFrame: ...

    def mean_curve(
        self, ages: Ages = None, *, level: float = 0.95, rate: bool = False
    ) -> pd.DataFrame:
        """The mean of all subjects' curves, with ``_lower`` and ``_upper``, indexed by age.

        Paces are skewed and curves bend, so it differs from :meth:`average_curve`. It is of
        subjects with the cohort's covariates, had none dropped out. With ``rate``, it gives that
        mean's change per unit of time.
        """
        check_level(level)
        arguments.scores(self._result, "a mean curve")
        self._result = with_covariance(self._result)
        return mean_curve(self._result, arguments.ages(self._result, ages, 101), level, rate)

    def class_curves(self, ages: Ages = None) -> pd.DataFrame:
        """The typical curves of each latent class: a row for each ``class`` and age."""
        arguments.need_classes(arguments.scores(self._result, "classes' curves"))
        return class_curves(self._result, arguments.ages(self._result, ages, 101))

    def survival_check(self) -> pd.DataFrame:
        """By time since the first visit: the ``observed`` survival, and the model's ``expected``.

        The first is Kaplan and Meier's, with ``lower`` and ``upper`` bounds of 95%.
        """
        if self._result.data.events is None:
            raise NotApplicable("This fit has no event. Fit with --event (in Python, event=).")
        return survival_check(self._result)

    def plot_mean_curve(
        self, *, level: float = 0.95, figure: "Figure | None" = None, ax: Any = None
    ) -> "Figure":
        """The population's mean with its band, beside the typical subject's curve."""
        from torchlong.viz.charts import target
        from torchlong.viz.populations import plot_mean_curve

        table = self.mean_curve(level=level)
        return plot_mean_curve(self._result.of_scores, table, level, target(figure, ax))

    def plot_survival(self, *, figure: "Figure | None" = None, ax: Any = None) -> "Figure":
        """That :meth:`survival_check`."""
        from torchlong.viz.charts import target
        from torchlong.viz.populations import plot_survival

        return plot_survival(self._result, self.survival_check(), target(figure, ax))

    def plot_classes(self, *, figure: "Figure | None" = None, ax: Any = None) -> "Figure":
        """Each latent class's curves among its members'; for shapes, its map of change."""
        from torchlong.viz import curves, maps, plates
        from torchlong.viz.charts import target

        arguments.need_classes(self._result)
        if self._result.has_shapes:
            return plates.plot_plate(
                maps.class_gallery(known_shapes(self._result)), target(figure, ax)
            )
        return curves.plot_curves(self._result, [], "age", target(figure, ax))

    def plot_levels(self, *, figure: "Figure | None" = None, ax: Any = None) -> "Figure":
        """Of each ordinal feature: the typical subject's chance of each level, by age."""
        from torchlong.viz.charts import target
        from torchlong.viz.populations import plot_levels

        return plot_levels(arguments.scores(self._result, "levels"), target(figure, ax))

    def plot_effects(self, *, figure: "Figure | None" = None, ax: Any = None) -> "Figure":
        """The covariates' effects, with their 95% intervals."""
        from torchlong.viz.charts import target
        from torchlong.viz.populations import plot_effects

        return plot_effects(self.covariate_effects(), target(figure, ax))
