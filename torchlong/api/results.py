"""The fitted model that users hold."""

import copy
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchlong.api import questions
from torchlong.api.diagnostics import Diagnostics
from torchlong.api.hypotheses import Hypotheses
from torchlong.api.populations import Populations
from torchlong.api.posteriors import Posterior
from torchlong.api.questions import BySubject, When
from torchlong.api.studies import Studies
from torchlong.api.views import Views
from torchlong.blocks.outcomes.custom import NoiseLaw
from torchlong.data.cohort import Cohort
from torchlong.data.drawing import deferring
from torchlong.data.visit_covariates import design_ahead
from torchlong.errors import InputError, NotApplicable
from torchlong.geometry.manifolds.base import Manifold
from torchlong.inference import analyses, comparison
from torchlong.inference.forecasts import forecast
from torchlong.inference.intervals import correlation_table, criteria, parameter_table
from torchlong.inference.results import Result
from torchlong.inference.simulation import simulate
from torchlong.inference.standard_errors import with_standard_errors
from torchlong.io.exports import check_file_destination
from torchlong.io.new_data import matching_cohort, personalized, reading_of
from torchlong.io.peers.leaspy import from_leaspy_effects, read_leaspy
from torchlong.io.runs.folder import claimed, read_run
from torchlong.io.side_tables import read_effects
from torchlong.io.sources import Data
from torchlong.model.blocks import Curve
from torchlong.recipes.family import OwnCode
from torchlong.shapes import rates
from torchlong.shapes.anatomy.recall import can_recall
from torchlong.shapes.results import shapes_of
from torchlong.shapes.trajectory import ShapeTrajectory
from torchlong.training.jobs import unit_names
from torchlong.validation import check_count, check_level
from torchlong.viz import arguments
from torchlong.viz.report import content
from torchlong.viz.report.conclusions import agreement, mean_rates, onset_caveats
from torchlong.viz.report.methods import methods
from torchlong.viz.report.parts import of_classes, of_event
from torchlong.viz.studies import group_rates
from torchlong.viz.summaries import covariate_findings, covariate_table, headline, roles, verdict


class Fit(Views, Studies, Populations, Hypotheses, Diagnostics):
    """The result of :func:`fit` or :func:`load`, in the user's units, coordinates and names.

    Wherever ``data`` is optional, the fit's own subjects stand in for it, and ``options`` are those
    of :func:`read_cohort`.

    Views of shapes and tensors give a pyvista plotter: call ``show()`` on it, or
    ``screenshot(path)`` if it is ``off_screen``, as it always is on a machine with no display.
    Charts and maps give a matplotlib figure. Each draws into the ``plotter`` or the ``figure`` that
    you give, or into ``ax``, an Axes for each of its panels; or else into a new one.
    """

    def __init__(self, result: Result) -> None:
        self._result = result

    def __repr__(self) -> str:
        table, lines = self.summary().rename_axis(None), [headline(self._result), self.verdict]
        lines += [roles(self._result)] * bool(len(self._result.visits))
        lines.append(table.dropna(axis=1, how="all").to_string(float_format="%.4g"))
        if shapes := shapes_of(self._result):
            means = shapes.kind.residuals().mean().items()
            lines += [f"Mean {str(name).replace('_', ' ', 1)}: {x:.4g}" for name, x in means]
        if len(self._result.visits):
            value, error, _, aic, bic = self.criteria().values()
            lines.append(f"Log-likelihood {value:.1f} ± {error:.2f}, AIC {aic:.1f}, BIC {bic:.1f}")
        if findings := covariate_findings(self._result):
            lines += ["Covariates, with 95% intervals:", *findings]
        lines += of_event(self._result, table) + of_classes(self._result, table)
        lines += mean_rates(self._result, table) + group_rates(self._result)
        lines += agreement(self._result, table)
        lines += onset_caveats(self._result)
        return "\n".join(lines)

    @property
    def model(self) -> str:
        """The model's name."""
        return self._result.name

    @property
    def converged(self) -> bool:
        """Whether the estimate is at a maximum; for shapes, whether the chain settled."""
        return not self._result.record.convergence["objections"]

    @property
    def verdict(self) -> str:
        """Whether the fit converged, in words: with the reasons if it did not, and any doubts."""
        return verdict(self._result)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row per parameter: ``estimate``, ``standard_error``, ``lower``, ``upper``."""
        return parameter_table(self._with_errors(), level)

    @property
    def standard_errors(self) -> dict[str, Any]:
        """Named and shaped as :attr:`parameters`; ``None`` for what the data cannot identify."""
        return copy.deepcopy(self._fit_statistics()["standard_errors"])

    @property
    def log_likelihood(self) -> float:
        """The marginal one, constants included."""
        return self._fit_statistics()["log_likelihood"]

    def criteria(self) -> dict[str, float]:
        """The log-likelihood, its Monte Carlo error, the degrees of freedom, AIC and BIC."""
        self._fit_statistics()
        return criteria(self._result)

    def covariate_effects(self, level: float = 0.95) -> pd.DataFrame:
        """A row per covariate and effect, with an interval, a p-value and a sentence."""
        if self._result.data.design is None and self._result.of_scores.data.visit_design is None:
            raise InputError(
                "This fit has no covariates. Fit with --covariates (in Python, covariates=)."
            )
        return covariate_table(self._with_errors(), level)

    def phase_correlations(self, level: float = 0.95) -> pd.DataFrame:
        """Of a piecewise model: each two effects' correlation, with an interval."""
        self._need_pieces()
        return correlation_table(self._with_errors(), level)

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
        visits = self._result.visits[["subject", "time"]].set_axis(self._result.columns[:2], axis=1)
        return pd.concat([visits, self._result.kind.residuals()], axis=1)

    @property
    def volumes(self) -> pd.DataFrame:
        """Per visit: the ``observed`` and the ``fitted`` volume of closed shapes, or their area.

        ``weight`` is how much the visit counted: about 1 as a rule, and near 0 if it is suspect.
        """
        result, objects = arguments.volumes(self._result)
        subject, time, _ = self._result.columns
        table = result.visits[["subject", "time"]].set_axis([subject, time], axis=1)
        for name, visits in objects.items():
            for column in ("observed", "fitted"):
                table[rates.column_for(result, column, name)] = visits[column]
        return table.assign(weight=np.where(result.weights > 0, result.weights, np.inf).min(1))

    @property
    def suspect_visits(self) -> list[list[Any]]:
        """The ``[subject, time]`` of each visit that the fit takes for a failed segmentation."""
        return self._result.suspect_visits

    @property
    def traces(self) -> pd.DataFrame:
        """One row per iteration: estimates, temperature, acceptance rates and proposal sizes."""
        return self._result.record.traces.copy()

    @property
    def settings(self) -> dict[str, Any]:
        """The settings used, including those drawn from the data."""
        return copy.deepcopy(self._result.settings)

    @property
    def warnings(self) -> list[str]:
        """Those that the data gave, in reading and in fitting."""
        return list(self._result.record.warnings)

    @property
    def doubts(self) -> list[str]:
        """The warnings of what would make the result wrong, even if the fit converged."""
        return list(self._result.record.doubts)

    @property
    def notes(self) -> list[str]:
        """How the data were read and mended, and their outliers."""
        return list(self._result.record.notes)

    @property
    def template(self) -> Any:
        """The average shape at the reference time, as :meth:`average_shape` gives it."""
        return self._average_shape(self._shapes().reference_time)

    def average_shape(self, age: float) -> Any:
        """The population's :class:`Shape` at an age; of several objects, a dictionary of them.

        It warns of an age far from the stages at which subjects were seen.
        """
        shapes = self._average_shape(age)
        arguments.ages(shapes_of(self._result) or self._result, age, 1)
        return shapes

    def _average_shape(self, age: float) -> Any:
        shapes = {name: shape for name, (shape,) in self._shapes().average(float(age)).items()}
        return shapes if len(shapes) > 1 else shapes.popitem()[1]

    def average_curve(self, ages: Sequence[float] | np.ndarray | None = None) -> pd.DataFrame:
        """The typical subject's features, indexed by age; by default over the span of the data."""
        if self._result.of_scores.has_shapes:
            raise InputError("A shape model has no curve of numbers. Use average_shape(age).")
        return self._result.of_scores.average_curve(ages)

    def simulate(self, subjects: int = 100, seed: int = 0) -> Cohort:
        """New subjects from the fitted model, whose effects are in the cohort's ``truth``.

        Each has the times and covariates of a fitted subject, at random. Numbers and landmarks get
        the model's noise; meshes get none.
        """
        check_count("subjects", subjects, 1)
        check_count("seed", seed, 0)
        return simulate(self._result, int(subjects), int(seed))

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

        With some ``samples``, such as 1000, each effect also gets a standard deviation and bounds.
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
        samples: int = 1000,
        seed: int = 0,
        device: str | torch.device = "auto",
        **options: Any,
    ) -> pd.DataFrame:
        """Forecast subjects from their history: a cohort's table, in the order of ``at``.

        A feature is the mean of what would be observed, and ``_lower`` and ``_upper`` bound
        that. A column of shapes comes with an ``_uncertainty`` per vertex, and its ``volume``.
        An ordinal feature has a ``_probability`` for each level. A joint model adds ``survival``,
        given the visits and that the subject was alive at the last, or at any later row that has no
        values. Competing risks add each one's cumulative ``incidence_``.

        Parameters
        ----------
        at
            A table of subjects and times, with any columns that the fit reads by visit; or some
            times for everyone.
        """
        check_level(level)
        check_count("samples", samples, 10)
        arguments.need_change(self._result)
        check_count("seed", seed, 0)
        with deferring(can_recall(self._result)):
            cohort = matching_cohort(self._result, history, reading_of(options))
        visits, given = questions.visits_at(
            self._result, at, cohort.subjects, options, cohort.origins
        )
        asked = pd.Index(cohort.subjects).isin(visits["subject"])
        if wanted := [row for row, x in enumerate(asked) if x]:
            cohort = cohort.select(wanted)
        groups = questions.for_forecasts(self._result, cohort, visits, device)
        design = design_ahead(self._result.settings, cohort, visits, given)
        return forecast(groups, visits, level, int(samples), int(seed), design)

    def curves(self, at: When, individuals: Data | None = None) -> pd.DataFrame:
        """Subjects' own curves, free of noise, as a cohort's table.

        ``individuals`` holds their effects, as :attr:`individuals` or Leaspy names them. By default
        they are the fitted subjects. Aligned shapes come in the model's frame.
        """
        arguments.need_change(self._result)
        result, effects = self._result, self._result.individuals
        if individuals is not None:
            effects = from_leaspy_effects(read_effects(individuals, result.columns), result)
        visits, given = questions.visits_at(self._result, at, effects["subject"], {}, {})
        read = {x: given[x].to_numpy() for x in result.model.curve.columns if x in given}
        return result.curves(visits, effects, read).to_frame()

    def disease_age(self, data: Cohort | Data | None = None, **options: Any) -> pd.DataFrame:
        """For each visit, the age at which the average trajectory is as far along."""
        arguments.need_stages(self._result)
        result, visits, rows = self._result, self._result.visits, self._result.individuals
        if data is not None:
            cohort = matching_cohort(result, data, reading_of(options))
            visits = pd.DataFrame({"subject": cohort.subjects, "time": cohort.times})
            rows = self.personalize(cohort)
        if visits.empty:
            raise InputError("This model came without subjects. Give it a table of visits.")
        times = visits["time"].to_numpy(float, copy=True)
        effects = rows.set_index("subject").loc[visits["subject"]]
        ages = result.trajectory.ages_on_average(effects, times)
        columns = dict(zip(result.columns[:2], (list(visits["subject"]), times), strict=True))
        return pd.DataFrame(columns | {"disease_age": ages})

    def align_event(
        self,
        events: BySubject,
        data: Cohort | Data | None = None,
        *,
        where: BySubject | None = None,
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
        arguments.need_stages(self._result)
        times = questions.event_times(self._result, events, where, data, options)
        return analyses.align_event(self._result, self._result.individuals, times)

    def compare_groups(
        self, groups: BySubject, data: Cohort | Data | None = None, **options: Any
    ) -> pd.DataFrame:
        """Mann-Whitney tests of each effect between each two groups of the fitted subjects.

        ``groups`` has each subject's group, by name, or is a column of ``data``. ``p_holm`` allows
        for the number of tests.
        """
        values = questions.values_by_subject(self._result, groups, data, options)
        return analyses.compare_groups(self._result, self._result.individuals, values)

    def rupture_times(
        self, data: Cohort | Data | None = None, *, level: float = 0.95, **options: Any
    ) -> pd.DataFrame:
        """Of a piecewise model: each subject's, with standard deviations and intervals."""
        self._need_pieces()
        return self.sample(data, **options).summary(level).filter(regex="^subject$|^rupture_time")

    def with_units(self, *, length_unit: str | None = None, time_unit: str | None = None) -> "Fit":
        """The same fit, with these words on its pictures and its report. No number changes."""
        return Fit(self._result.with_settings(unit_names(length_unit, time_unit)))

    def methods(self) -> str:
        """A paragraph for a paper, on how this fit was made, with what to cite."""
        return methods(self._result)

    def report(self, path: str | os.PathLike[str] | None = None, *, overwrite: bool = False) -> str:
        """The report's HTML, which a notebook shows. With a ``path``, it is written there too."""
        if path is not None:
            check_file_destination(Path(path), (".html",), overwrite)
        page = content.report(self._with_errors())
        if path is not None:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            Path(path).write_bytes(page.encode(errors="replace"))
        return page

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the run folder. It must be new or empty, unless ``overwrite`` replaces a run."""
        with claimed(Path(folder), overwrite):
            content.save_run(self._with_errors(), Path(folder))

    def _need_pieces(self) -> None:
        if not len(self._result.trajectory.knot_times):
            raise InputError(f"The {self._result.name} model has one phase. Fit a piecewise one.")

    def _with_errors(self) -> Result:
        """The standard errors of shapes take some seconds, so they wait until asked for."""
        self._result = with_standard_errors(self._result)
        return self._result

    def _fit_statistics(self) -> dict[str, Any]:
        if (fit_statistics := self._with_errors().statistics) is None:
            raise NotApplicable("This model came without its data, so it has no likelihood.")
        return fit_statistics

    def _shapes(self) -> ShapeTrajectory:
        if not (shapes := shapes_of(self._result)):
            raise NotApplicable(f"The {self.model} model has no shapes. Use average_curve(ages).")
        return shapes.shapes


def compare(first: Fit, second: Fit) -> comparison.Comparison:
    """Two fits of the same numbers: their criteria, and if they are nested the likelihood ratio."""
    for fit in (first, second):
        if not isinstance(fit, Fit):
            raise InputError(f"compare takes two fits, not {fit!r}. Open a run with load.")
        fit._fit_statistics()
    return comparison.compare(first._result, second._result)


def load(
    path: str | os.PathLike[str],
    *,
    manifold: Manifold | None = None,
    noise_law: NoiseLaw | None = None,
    curve: Curve | Callable[..., torch.Tensor] | None = None,
) -> Fit:
    """Open a run's folder, or the JSON file of a logistic model that Leaspy saved.

    A run needs neither the data nor the device that made it, and runs no code. So one with a
    ``manifold``, a ``noise_law`` or a ``curve`` of your own, as a block or a function, needs that
    again.
    """
    path = Path(path)
    if path.suffix.lower() == ".json" and not path.is_dir():
        return Fit(read_leaspy(path))
    return Fit(read_run(path, OwnCode(manifold, noise_law, curve)))
