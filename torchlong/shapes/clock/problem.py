"""From scores and the shapes' evidence to the model of their clock, and back again."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from torch import Tensor
from torch.nn.functional import pad

from torchlong.data.cohort import Cohort
from torchlong.data.covariates import Covariate, stored
from torchlong.data.events import checked_events
from torchlong.data.visit_covariates import VISIT_COVARIATES
from torchlong.fitting.density import Start
from torchlong.model.model import EFFECTS, HAZARD, Model
from torchlong.model.panel import Panel
from torchlong.model.parameters import ValueTree
from torchlong.model.subjects import Subjects
from torchlong.recipes.blueprint import hazard_in
from torchlong.recipes.geodesic_models import GeodesicOptions
from torchlong.recipes.preparation import first_start, settle, with_event
from torchlong.recipes.ranges import Ranges, named_ranges
from torchlong.shapes.clock.blocks import LINK, clock_model
from torchlong.shapes.clock.evidence import ShapeEvidence, timings_by_visit
from torchlong.shapes.clock.link import DEPARTURES, SCORES
from torchlong.shapes.clock.results import Ties
from torchlong.shapes.design import told_apart
from torchlong.shapes.factors import STAGE_MARKER
from torchlong.shapes.options import ShapeModel

_SCATTERED = 0.5  # the spread of the subjects' mean times, over the visits', that gives a slope


@dataclass(frozen=True, kw_only=True)
class _ScoreModel(GeodesicOptions):
    """Logistic curves for the scores that have a ``range``, and straight lines for the others."""

    name: ClassVar[str] = "shape"

    range: Ranges = None

    def _bounded(self, features: Sequence[str]) -> dict[str, tuple[float, float]]:
        return named_ranges(self.range, features)

    @property
    def _is_linked(self) -> bool:
        return not self.range


class ClockProblem:
    """It checks the scores at once, and is :meth:`linked` when the shapes have been measured."""

    def __init__(self, model: ShapeModel, cohort: Cohort, covariates: Sequence[Covariate]) -> None:
        self._cohort, self._event = cohort, model._event
        names = ("range", "noise_law", "serial", "censor", "visit_covariates")
        options = _ScoreModel(**{name: getattr(model, name) for name in names})
        self.blueprint, self._data = settle(options, cohort, covariates)
        if self._event:
            checked_events(
                self._event.columns, cohort, len(cohort.numbers) + 1 + self._data.design.shape[1]
            )
        self.constants, self._start = first_start(self.blueprint, self._data)
        self.scores = self.blueprint.model(self.constants)
        self._covariates = covariates

    def extend(self, settings: dict[str, Any]) -> None:
        """With those further settings of the scores."""
        self.blueprint = self.blueprint.with_settings(settings)
        self.scores = self.blueprint.model(self.constants)
        self._start = self._start._replace(values=self.scores.tree.completed(self._start.values))

    def shifting(self, shapes: Cohort) -> list[Covariate]:
        """Those of the scores' visit covariates that act on these shapes too."""
        given = stored(self.blueprint.settings, VISIT_COVARIATES)
        return told_apart(given, shapes.select(shapes.canonical_order()), self._covariates)

    @property
    def _ages(self) -> Tensor:
        """The subjects' mean times; or with an event, which would move those, their first."""
        return self._data.first_times if self._event else self._data.middles

    @property
    def tells_ages_apart(self) -> bool:
        """Whether the subjects' mean times scatter enough to be a covariate beside the others."""
        design, middles = self._data.design.numpy(), self._ages.numpy()
        left = middles - design @ np.linalg.lstsq(design, middles - middles.mean(), rcond=None)[0]
        return bool(left.std(ddof=1) > _SCATTERED * self.constants["time_std"])

    def linked(
        self, shapes: ShapeEvidence, spread: float, by_age: bool
    ) -> tuple[Model, Panel, Start, dict[str, Any]]:
        """The model, its data and its start; and the settings of any event.

        ``spread`` is that of the shapes' own onsets. With ``by_age``, a subject's mean time is one
        more covariate.
        """
        cohort, (first, rows, _), middles = self._cohort, self._start, self._ages
        timings = timings_by_visit(pd.Series(cohort.subjects, dtype=object), cohort.times, shapes)
        data = replace(self._data, observed=(*self._data.observed, timings))
        settings = dict[str, Any]()
        model = clock_model(
            self.scores,
            spread,
            middles if by_age else None,
            middles.mean(),
            None,
            bool(self._event),
        )
        effects = model.tree.start[EFFECTS] | {"std": first[EFFECTS]["std"]}
        values = model.tree.start | first | {EFFECTS: effects}
        rows = pad(rows, (0, len(DEPARTURES)))
        if self._event:
            markers = [*cohort.numbers, STAGE_MARKER]
            settings, data = with_event(
                self._event, cohort, self._covariates, Subjects(model, values, data), rows, markers
            )
            settings["event"] |= {"ages_at_entry": True}
            model = replace(model, hazard=hazard_in(settings, rows))
            values |= {HAZARD: model.tree.start[HAZARD]}
            data = data.at_risk_since(settings["event"].get("start"))
        return model, data, Start(values, rows), settings

    def apart(self, values: ValueTree) -> tuple[ValueTree, Ties]:
        """The scores' own values, and the rest but for any hazard."""
        terms, whole = self._data.design.shape[1], values[EFFECTS]["coefficients"]
        own = {name: values[name] for name in self.scores.blocks}
        own[EFFECTS] = own[EFFECTS] | {"coefficients": whole[:terms, SCORES]}
        departures, slopes = whole[:terms, SCORES.stop :], whole[terms:].sum(0)
        return own, Ties(values[LINK]["link"], departures, slopes, self._ages.mean())
