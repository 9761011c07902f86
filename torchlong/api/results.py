"""The fitted model that users hold."""

import copy
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from torchlong.api import reports
from torchlong.api.conclusions import mean_rates, onset_caveats
from torchlong.api.jobs import unit_names
from torchlong.api.subjects import personalized
from torchlong.api.summaries import (
    correlation_table,
    covariate_findings,
    covariate_table,
    criteria,
    headline,
    parameter_table,
    verdict,
)
from torchlong.api.views import Views
from torchlong.data.cohort import Cohort
from torchlong.errors import InputError, NotApplicable
from torchlong.geometry.manifolds.base import Manifold
from torchlong.inference import diagnostics, rates
from torchlong.inference.precision import with_precision
from torchlong.io.exports import check_file_destination
from torchlong.io.peers.leaspy import read_leaspy
from torchlong.io.runs.folder import claimed, read_run
from torchlong.models.results import Result
from torchlong.models.shape.trajectory import ShapeTrajectory
from torchlong.models.validation import check_count
from torchlong.viz.labels import time_axis

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(Views):
    """The result of :func:`fit` or :func:`load`, in the user's units, coordinates and names."""

    def __init__(self, result: Result) -> None:
        self._result = result

    def __repr__(self) -> str:
        table, lines = self.summary().rename_axis(None), [headline(self._result), self.verdict]
        lines.append(table.dropna(axis=1, how="all").to_string(float_format="%.4g"))
        if self._result.observed is None:
            means = self.residuals.iloc[:, 2:].mean().items()
            lines += [f"Mean {str(name).replace('_', ' ', 1)}: {x:.4g}" for name, x in means]
        if len(self._result.visits):
            value, error, _, aic, bic = self.criteria().values()
            lines.append(f"Log-likelihood {value:.1f} ± {error:.2f}, AIC {aic:.1f}, BIC {bic:.1f}")
        if self._result.design is not None:
            lines += ["Covariates, with 95% intervals:", *covariate_findings(self._precise())]
        lines += mean_rates(self._result, table) + onset_caveats(self._result)
        return "\n".join(lines)

    @property
    def model(self) -> str:
        """The model's name."""
        return self._result.model

    @property
    def converged(self) -> bool:
        """Whether the convergence test passed."""
        return not self._result.convergence["objections"]

    @property
    def verdict(self) -> str:
        """Whether the fit converged, in words, with the reasons if it did not."""
        return verdict(self._result)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row per parameter: ``estimate``, ``standard_error``, ``lower``, ``upper``."""
        return parameter_table(self._precise(), level)

    @property
    def standard_errors(self) -> dict[str, Any]:
        """Named and shaped as :attr:`parameters`; ``None`` for what the data cannot identify."""
        return copy.deepcopy(self._precision()["standard_errors"])

    @property
    def log_likelihood(self) -> float:
        """The marginal one, constants included."""
        return self._precision()["log_likelihood"]

    def criteria(self) -> dict[str, float]:
        """The log-likelihood, its Monte Carlo error, the degrees of freedom, AIC and BIC."""
        self._precision()
        return criteria(self._result)

    def covariate_effects(self, level: float = 0.95) -> pd.DataFrame:
        """A row per covariate and effect, with an interval, a p-value and a sentence."""
        if self._result.design is None:
            raise InputError(
                "This fit has no covariates. Fit with --covariates (in Python, covariates=)."
            )
        return covariate_table(self._precise(), level)

    def phase_correlations(self, level: float = 0.95) -> pd.DataFrame:
        """Of a piecewise model: each two effects' correlation, with an interval."""
        self._need_pieces()
        return correlation_table(self._precise(), level)

    def variance_explained(self) -> pd.Series:
        """The shares of onset and pace, of each other effect, and of the residual."""
        return diagnostics.variance_explained(self._result)

    def shrinkage(self) -> pd.DataFrame:
        """By effect: 0 if each subject's data fix it, and 1 if they say nothing of it.

        ``shrinkage`` is one less the deviation of the modes over the population's, and
        ``unresolved_variance`` is the mean posterior variance over the population's.
        """
        return diagnostics.shrinkage(personalized(self._result, None, {}))

    def predictive_check(
        self, bins: int = 8, simulations: int | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """The data's 10th, 50th and 90th percentiles by time, beside those of simulated cohorts.

        For shapes they are of the volume, or else of the radius. By default it takes 400 cohorts,
        or 60 of shapes.
        """
        for name, value, least in (
            ("bins", bins, 1),
            ("simulations", simulations, 2),
            ("seed", seed, 0),
        ):
            check_count(name, value, least)
        count = simulations or (60 if self._result.observed is None else 400)
        return diagnostics.predictive_check(self._result, bins, count, seed)

    def plot_predictive_check(self, *, figure: "Figure | None" = None, **options: Any) -> "Figure":
        """That visual predictive check, as a matplotlib figure."""
        from torchlong.viz.checks import plot_predictive_check

        return plot_predictive_check(
            self.predictive_check(**options), time_axis(self._result), figure
        )

    @property
    def parameters(self) -> dict[str, Any]:
        """The population parameters by name, as numbers or lists in the order of the features."""
        return copy.deepcopy(self._result.parameters)

    @property
    def individuals(self) -> pd.DataFrame:
        """Each subject's most probable effects, one row each."""
        return self._result.individuals.copy()

    @property
    def fitted(self) -> Cohort:
        """The model's reconstruction of every visit, in the cohort's order."""
        return self._result.fitted()

    @property
    def residuals(self) -> pd.DataFrame:
        """Per visit: observed less fitted, or for shapes the ``squared_distance`` between them."""
        result, (subject, time, features) = self._result, self._result.columns
        table = result.visits.rename(columns={"subject": subject, "time": time})
        if result.observed is not None:
            table[list(features)] = result.observed - result.fitted().values
        elif len(result.settings["objects"]) > 1:
            table.columns = [subject, time, *(f"squared_distance[{name}]" for name in features)]
        return table

    @property
    def volumes(self) -> pd.DataFrame:
        """Per visit: the ``observed`` and the ``fitted`` volume of closed shapes, or their area.

        ``weight`` is how much the visit counted, from 1 down to 0 for a suspect one.
        """
        result, (subject, time, _) = self._result, self._result.columns
        objects = self._volumes()
        table = result.visits[["subject", "time"]].set_axis([subject, time], axis=1)
        for name, visits in objects.items():
            for column in ("observed", "fitted"):
                table[rates.column_for(result, column, name)] = visits[column]
        return table.assign(weight=visits["weight"])

    @property
    def suspect_visits(self) -> list[list[Any]]:
        """The ``[subject, time]`` of each visit that the fit left out as a failed segmentation."""
        return self._result.suspect_visits

    @property
    def traces(self) -> pd.DataFrame:
        """One row per iteration: estimates, temperature, acceptance rates and proposal sizes."""
        return self._result.traces.copy()

    @property
    def settings(self) -> dict[str, Any]:
        """The settings used, including those drawn from the data."""
        return copy.deepcopy(self._result.settings)

    @property
    def warnings(self) -> list[str]:
        """Those that the data gave, in reading and in fitting."""
        return list(self._result.warnings)

    @property
    def template(self) -> Any:
        """The average shape at the reference time, as :meth:`average_shape` gives it."""
        return self.average_shape(self._shapes().reference_time)

    def average_shape(self, age: float) -> Any:
        """The population's :class:`Shape` at an age; of several objects, a dictionary of them."""
        shapes = {name: shape for name, (shape,) in self._shapes().average(float(age)).items()}
        return shapes if len(shapes) > 1 else shapes.popitem()[1]

    def average_curve(self, ages: Sequence[float] | np.ndarray | None = None) -> pd.DataFrame:
        """The population's features, indexed by age; by default over the span of the data."""
        if self._result.observed is None:
            raise InputError("A shape model has no curve of numbers. Use average_shape(age).")
        return self._result.average_curve(ages)

    def simulate(self, subjects: int = 100, seed: int = 0) -> Cohort:
        """New subjects from the fitted model, whose effects are in the cohort's ``truth``.

        Each has the times and covariates of a fitted subject, at random. Numbers and landmarks get
        the model's noise; meshes get none.
        """
        check_count("subjects", subjects, 1)
        check_count("seed", seed, 0)
        return self._result.simulate(int(subjects), int(seed))

    def with_units(self, *, length_unit: str | None = None, time_unit: str | None = None) -> "Fit":
        """The same fit, with these words on its pictures and its report. No number changes."""
        settings = self._result.settings | unit_names(length_unit, time_unit)
        return Fit(replace(self._result, settings=settings))

    def report(self, path: str | os.PathLike[str] | None = None, *, overwrite: bool = False) -> str:
        """The report's HTML, which a notebook shows. With a ``path``, it is written there too."""
        if path is not None:
            check_file_destination(Path(path), (".html",), overwrite)
        page = reports.report(self._precise())
        if path is not None:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            Path(path).write_bytes(page.encode(errors="replace"))
        return page

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the run folder. It must be new or empty, unless ``overwrite`` replaces a run."""
        with claimed(Path(folder), overwrite):
            reports.save_run(self._precise(), Path(folder))

    def _precise(self) -> Result:
        """The standard errors take a few seconds, so they wait until they are asked for."""
        self._result = with_precision(self._result)
        return self._result

    def _precision(self) -> dict[str, Any]:
        if (precision := self._precise().precision) is None:
            raise NotApplicable("This model came without its data, so it has no likelihood.")
        return precision

    def _shapes(self) -> ShapeTrajectory:
        if not isinstance(self._result.trajectory, ShapeTrajectory):
            raise NotApplicable(f"The {self.model} model has no shapes. Use average_curve(ages).")
        return self._result.trajectory


def load(path: str | os.PathLike[str], *, manifold: Manifold | None = None) -> Fit:
    """Open a run's folder, or the JSON file of a logistic model that Leaspy saved.

    A run needs neither the data nor the device that made it, and runs no code. So one on a
    manifold of your own needs that ``manifold`` again.
    """
    path = Path(path)
    if path.suffix.lower() == ".json" and not path.is_dir():
        return Fit(read_leaspy(path))
    return Fit(read_run(path, manifold))
