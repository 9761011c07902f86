"""From a cohort's events to the hazard that the sampler estimates, and from its estimate back."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from torchlong.data.cohort import Cohort
from torchlong.models.event.columns import EventColumns, checked_events
from torchlong.models.event.density import JointDensity
from torchlong.models.event.hazard import HAZARD, FollowUp, Hazard
from torchlong.models.results import Outcome, Problem
from torchlong.models.scores.density import CurveDensity, costlier
from torchlong.models.visits import Visits
from torchlong.sampler.protocol import Latent, Values

STAGE = "stage"
"""The marker of shapes."""


class Event:
    """A cohort's, checked before any costly start. The hazard reads ``markers``, by name."""

    def __init__(
        self, given: str | Sequence[str], cohort: Cohort, visits: Visits, markers: Sequence[str]
    ) -> None:
        self._columns, self._markers = EventColumns.of(given), list(markers)
        self._terms, self._visits = visits.terms, visits
        table = checked_events(self._columns, cohort, len(markers) + len(visits.terms))
        self._follow_up = FollowUp.of(*visits.middle.new_tensor(table.to_numpy(copy=True)).T)

    def joined(self, density: Any, latent: Latent) -> JointDensity:
        """With a :class:`..mixed.MixedDensity`, whose start tells the markers' usual sizes."""
        visits, whole = self._visits, self._follow_up
        markers = density.markers(
            density.trajectory(latent.population), latent.individual, density.visits
        )
        centres = visits.workers.mean(markers)
        spreads = visits.workers.mean((markers - centres).square()).sqrt()
        origin, (times, weights) = min(0.0, whole.entry.min().item()), whole.nodes()
        logs = (times - origin)[weights > 0].log().cpu().numpy()
        shares = weights[weights > 0].cpu().numpy()
        middle = float(np.average(logs, weights=shares))
        spread = float(np.average((logs - middle) ** 2, weights=shares)) ** 0.5
        of_design = visits.whole.design.square().mean(0).sqrt().tolist()
        hazard = Hazard(
            self._columns,
            origin,
            [0.0, middle, *(0.0 for _ in self._terms), *centres.tolist()],
            [1.0, spread, *of_design, *torch.where(spreads > 0, spreads, 1.0).tolist()],
            (whole.status.sum() / weights.sum()).log().item(),
            self._terms,
            self._markers,
            trend=isinstance(density, CurveDensity) and density.has_trend,
        )
        return JointDensity(density, hazard, whole.take(visits.members))


class JointProblem:
    """Implements :class:`..results.Problem`."""

    def __init__(self, inner: Problem, event: Event) -> None:
        self._inner, self.density = inner, event.joined(inner.density, inner.latent)
        self.latent, self.start, self.rivals = inner.latent, inner.start, inner.rivals
        self.schedule = (
            costlier(inner.schedule) if isinstance(inner.density, CurveDensity) else inner.schedule
        )
        self.parameters = inner.parameters | self.density.start()
        self.settings = inner.settings | event_settings(self.density.hazard)

    def outcome(self, latent: Latent, parameters: Values) -> Outcome:
        found = self._inner.outcome(latent, parameters)
        return found._replace(
            parameters=found.parameters | self.density.hazard.report(parameters[HAZARD])
        )


def event_settings(hazard: Hazard) -> dict[str, Any]:
    return {"event": asdict(hazard) | {"columns": list(hazard.columns)}}


def events_of(settings: dict[str, Any], cohort: Cohort) -> np.ndarray | None:
    """``(visits, 2)``, if the fit with those settings has an event."""
    hazard = Hazard.stored(settings)
    return hazard.columns.read(cohort) if hazard else None
