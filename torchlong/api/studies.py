"""The tables and figures of a study's paper: groups' rates, a trial's size, and one patient."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch

from torchlong.api.maps import Maps
from torchlong.api.questions import BySubject, new_shapes, values_by_subject
from torchlong.data.cohort import Cohort
from torchlong.data.covariates import level_of
from torchlong.errors import InputError, NotApplicable
from torchlong.inference.power import Trial, score_outcomes, trial_sizes
from torchlong.io.maps import as_mesh
from torchlong.io.new_data import matching_cohort, reading_of
from torchlong.io.point_values import read_atlas, read_weights
from torchlong.io.sources import Data
from torchlong.messages import some
from torchlong.shapes import groups, outcomes
from torchlong.shapes.groups import EVERYONE, Groups
from torchlong.shapes.maps import slopes
from torchlong.shapes.maps.questions import known_values
from torchlong.shapes.maps.subjects import subject_map
from torchlong.shapes.maps.vertices import weight_map
from torchlong.shapes.results import shapes_of
from torchlong.validation import check_count, check_level
from torchlong.viz import arguments, studies

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pyvista import PolyData


@dataclass(frozen=True, repr=False)
class Rates:
    """What :meth:`Fit.rates` gives. Print it to read it all.

    Attributes
    ----------
    table
        A row for each ``object`` and ``group``: its ``rate`` and its ``percent``, each with
        ``_lower`` and ``_upper``.
    contrasts
        The same of each two groups' difference, and of each two objects', with p-values.
        ``p_holm`` is that of the rate, corrected for the number of rows.
    tests
        Of the whole factor: whether the rate, or a difference between objects, depends on it.
    text
        All that, in the user's units.
    """

    table: pd.DataFrame
    contrasts: pd.DataFrame
    tests: pd.DataFrame
    text: str

    def __repr__(self) -> str:
        return self.text


@dataclass(frozen=True, repr=False)
class TrialSize:
    """What :meth:`Fit.trial_size` gives. Print it to read it all.

    Attributes
    ----------
    table
        A row for each ``outcome``: ``subjects_per_arm`` and, of shapes, its ``ratio_to_volume``,
        each with ``_lower`` and ``_upper``. They rest on the pilot's mean ``rate``, on the
        ``rate_std`` between subjects, and on the ``noise_std`` of a visit.
    weights
        Of the outcome ``shape``, as a map for :func:`write_map` and :meth:`Fit.shape_scores`.
    text
        All that in words.
    """

    table: pd.DataFrame
    weights: "PolyData | None"
    text: str

    def __repr__(self) -> str:
        return self.text


class Studies(Maps):
    def rates(
        self,
        by: BySubject | None = None,
        data: Cohort | Data | None = None,
        *,
        atlas: Any = None,
        level: float = 0.95,
        **options: Any,
    ) -> Rates:
        """Each group's mean rate of change of volume, for each object, with contrasts and tests.

        They are adjusted for the fit's other covariates.

        Parameters
        ----------
        by
            A covariate of the fit, or a column of ``data``; or each subject's group, by name.
        atlas
            Give those of its regions instead. It is a label for each point of the template; or a
            mesh or a file that has them, or a list of those, one for each object.
        """
        check_level(level)
        result, own = arguments.with_rates(self._result), self._groups(by, data, options)
        if atlas is not None:
            atlas = read_atlas(atlas, slopes.mapped_points(result).sum())
        means = groups.group_means(result, own, atlas)
        tables = (
            groups.rate_table(own, means, level),
            groups.contrast_table(own, means, level),
            groups.factor_tests(own, means),
        )
        return Rates(*tables, studies.rates_in_words(result, own, *tables, level))

    def plot_rates(
        self,
        by: BySubject | None = None,
        data: Cohort | Data | None = None,
        *,
        level: float = 0.95,
        figure: "Figure | None" = None,
        ax: Any = None,
        **options: Any,
    ) -> "Figure":
        """Each group's mean change of volume since the first visit, in a panel for each object."""
        from torchlong.viz.charts import target
        from torchlong.viz.groups import plot_groups

        check_level(level)
        result, own = arguments.with_rates(self._result), self._groups(by, data, options)
        table = groups.rate_table(own, groups.group_means(result, own), level)
        return plot_groups(result, own, table, level, target(figure, ax))

    def trial_size(
        self,
        slowing: float = 0.25,
        visits: Sequence[float] = (0, 1, 2),
        *,
        dropout: float = 0.0,
        power: float = 0.8,
        alpha: float = 0.05,
        where: str | None = None,
        data: Cohort | Data | None = None,
        level: float = 0.95,
        seed: int = 0,
        **options: Any,
    ) -> TrialSize:
        """How many subjects each of two arms needs, to show that a treatment slows the change.

        The outcomes are each score; and of shapes the volume, its logarithm, and a weighted score.

        Parameters
        ----------
        slowing
            The share of the mean rate that the treatment prevents.
        visits
            Their times since the first, in the fit's unit.
        dropout
            The share of the subjects who have left by the last visit.
        power, alpha
            Of the two-sided test of the arms' mean slopes.
        where
            The subjects who are like the trial's, as ``"diagnosis=AD"`` or ``"diagnosis=MCI+AD"``.
            That is a covariate of the fit, or a column of ``data``.
        level, seed
            Of the intervals, and of their bootstrap.
        """
        check_level(level)
        check_count("seed", seed, 0)
        arguments.need_subjects(self._result)
        arguments.need_change(self._result)
        trial, weights = Trial(slowing, visits, dropout, power, alpha), None
        lever, chosen = trial.follow_ups()[0][-1], self._chosen(where, data, options)
        parts, shapes, scores = [], shapes_of(self._result), self._result.of_scores
        sizes = partial(trial_sizes, trial, level=level, seed=seed)
        if shapes and (own := outcomes.trial_outcomes(shapes, lever)):
            pilot = shapes.individuals["subject"].isin(chosen).to_numpy()
            parts.append(sizes(own, pilot))
            if outcomes.SHAPE in own:
                field = outcomes.as_field(
                    shapes, outcomes.Score(shapes, lever).weights(1.0 * pilot)
                )
                weights = as_mesh(weight_map(shapes, field), self._result)
        if not scores.has_shapes:
            pilot = scores.individuals["subject"].isin(chosen).to_numpy()
            parts.append(sizes(score_outcomes(scores), pilot).filter(regex="^(?!ratio)"))
        if not parts:
            raise NotApplicable("A trial needs scores, closed shapes or surfaces as its outcome.")
        table = pd.concat(parts, ignore_index=True)
        text = studies.trial_in_words(self._result, trial, table, len(chosen), level)
        return TrialSize(table, weights, text)

    def shape_scores(
        self,
        data: Cohort | Data,
        weights: Any,
        *,
        device: str | torch.device = "auto",
        **options: Any,
    ) -> pd.DataFrame:
        """For each visit of a later trial: its ``score``, by the weights of :meth:`trial_size`.

        Those are its mesh, or the file that it was written to. A score counts from the subject's
        first visit, in units of time of the pilot's mean change. A failed visit has none.
        """
        arguments.need_change(self._result)
        field = read_weights(weights, slopes.mapped_points(self._mapped()).sum())
        cohort = matching_cohort(self._result, data, reading_of(options))
        theirs = new_shapes(self._result, cohort, device)
        table = theirs.visits.set_axis(self._result.columns[:2], axis=1)
        return table.assign(score=outcomes.visit_scores(theirs, field))

    def plot_patient(
        self,
        name: object,
        data: Cohort | Data | None = None,
        *,
        figure: "Figure | None" = None,
        device: str | torch.device = "auto",
        **options: Any,
    ) -> "Figure":
        """One subject against the fitted cohort, on one page.

        It has their volumes, their rate with its bounds and its centile, and a map of where they
        depart from subjects of their age and covariates. A new subject's visits are the ``data``.
        """
        from torchlong.viz.patients import plot_patient

        result = arguments.with_rates(self._mapped())
        theirs, name = self._with_subject(name, data, options, device)
        found = subject_map(result, theirs, name, 0.95)
        return plot_patient(result, theirs, name, found, figure)

    def _groups(
        self, by: BySubject | None, data: Cohort | Data | None, options: dict[str, Any]
    ) -> Groups:
        result = arguments.with_rates(self._result)
        if by is None:
            return Groups.of(result, None, pd.Series(EVERYONE, result.individuals["subject"]))
        values = values_by_subject(self._result, by, data, options)
        name = "group" if values.name is None else str(values.name)
        return Groups.of(result, name, known_values(result, values, name))

    def _chosen(
        self, where: str | None, data: Cohort | Data | None, options: dict[str, Any]
    ) -> list[str]:
        subjects = self._result.individuals["subject"]
        if where is None:
            return subjects.tolist()
        name, _, wanted = map(str.strip, str(where).partition("="))
        values = values_by_subject(self._result, name, data, options).dropna().map(level_of)
        values = values[values.index.isin(subjects)]
        known, wanted = set(values.str.casefold()), wanted.casefold()
        levels = {wanted} if wanted in known else {x.strip() for x in wanted.split("+")}
        if not levels <= known:
            raise InputError(
                f"where must be {name}=LEVEL, with any of {some(np.unique(values), 20)}; "
                f"not {where!r}."
            )
        return values.index[values.str.casefold().isin(levels)].tolist()
