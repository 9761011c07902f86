"""Shapes and scores on one clock, as a function of the clock's and the scores' parameters."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlong.models.clock.evidence import Clocked, ShapeEvidence
from torchlong.models.clock.link import DEPARTURES, SCORES, Link
from torchlong.models.clock.trajectory import SCORE_PACE, SHAPE_PACE, ClockTrajectory
from torchlong.models.covariates import name_coefficients, stored
from torchlong.models.geodesic.population import GeodesicPopulation
from torchlong.models.population import Population, WrappedPopulation, tensor
from torchlong.models.prior import Prior
from torchlong.models.results import Parameters, Result
from torchlong.models.shape.population import ShapePopulation
from torchlong.models.subjects import Subjects
from torchlong.models.warp import PACE, TIMING
from torchlong.sampler.protocol import Values

_DRAWS = 20_000
_NOISE = "noise_std"
_OF_SCORES = ("noise_", "threshold[", "visit_effect[")


def clock_trajectory(result: Result) -> ClockTrajectory:
    assert isinstance(result.trajectory, ClockTrajectory)
    return result.trajectory


def shape_design(result: Result, design: np.ndarray) -> np.ndarray:
    """The same covariates, centred on the subjects who have shapes."""
    whole, own = (
        np.array([x for term in stored(part.settings) for x in term.means])
        for part in (result, result.of_shapes)
    )
    return design + whole - own


class ClockPopulation(WrappedPopulation):
    """Its curves are the scores, and then the shapes' stage and pace at the subject's mean time.

    The shapes' own trajectory and variances are held as their channel has them.
    """

    def __init__(self, result: Result) -> None:
        self._trajectory = trajectory = clock_trajectory(result)
        super().__init__(result, scores := GeodesicPopulation(result.of_scores, trajectory.scores))
        own = {"link": torch.stack(trajectory.link), "departures": trajectory.departures}
        if trajectory.slopes.any():
            own["slopes"] = trajectory.slopes
        self.values = scores.values | own
        self.scales = scores.scales | {
            "link": Link.prior(trajectory.link.log_stage_departure.exp())[1] / 10,
            "departures": scores.scales["coefficients"][:, :TIMING] / scores.deviations[:TIMING],
            "slopes": self.deviations / result.times.std(),
        }
        self._add_hazard()

    @property
    def scores(self) -> Population:
        """Their own model, at the present values."""
        return self.inner

    @property
    def link(self) -> Link:
        return Link(*self.values["link"])

    def curves(self, rows: Tensor, times: Tensor, middles: Tensor) -> Tensor:
        scores = self.scores.curves(rows[:, SCORES], times, middles)
        return torch.cat([scores, self.link.timing(rows)], 1)

    def markers(self, rows: Tensor, times: Tensor, middles: Tensor) -> Tensor:
        """The scores, and the shapes' stage."""
        scores, stages, paces = self.curves(rows, times, middles).tensor_split([-2, -1], 1)
        return torch.cat([scores, stages + paces * (times - middles)[:, None]], 1)

    def shifts(self, design: Tensor) -> Tensor:
        return pad(super().shifts(design), (0, TIMING))

    def root(self) -> Tensor:
        return pad(self.scores.deviations, (0, len(DEPARTURES)), value=1.0).diag()

    def prior(self, middles: Tensor, design: Tensor) -> Prior:
        prior = self.scores.prior(middles, design)
        means = torch.cat([prior.means, design @ self.values["departures"]], 1)
        slopes = self.values.get("slopes", self._trajectory.slopes)
        means = means + (middles - self._trajectory.usual_time)[:, None] * slopes
        return replace(prior, means=means, root=self.deviations)

    def symmetries(self) -> list[Values]:
        """The scores' sources can be rotated, with their slopes."""
        if "slopes" not in self.values:
            return self.scores.symmetries()
        scores = self.scores
        slopes = self.values["slopes"][None, SCORES]
        scores.values["coefficients"] = torch.cat([scores.values["coefficients"], slopes])
        return [
            change
            | {"coefficients": change["coefficients"][:-1]}
            | {"slopes": pad(change["coefficients"][-1], (0, len(DEPARTURES)))}
            for change in scores.symmetries()
        ]

    def log_hyperprior(self) -> Tensor:
        means, deviations = Link.prior(tensor(self.result.of_shapes.parameters["time_shift_std"]))
        of_link = ((self.values["link"] - means) / deviations).square().sum() / 2
        return self.scores.log_hyperprior() - of_link

    def evidence(self) -> Clocked:
        result, shapes = self.result, Subjects.fitted(ShapePopulation(self.result.of_shapes))
        found = ShapeEvidence.of(shapes, shapes.rows(result.of_shapes.individuals))
        values = self.as_evidence(np.asarray(result.of_scores.observed), result.of_scores.censored)
        return Clocked.of(values, result.visits["subject"], result.times, found)

    def with_noise(self, clean: Any, random: np.random.Generator) -> Any:
        return self.scores.with_noise(clean, random)

    def correlation_draws(self, covariance: np.ndarray) -> dict[str, np.ndarray]:
        """Under the estimates' normal law, of which these are far from linear functions."""
        sizes = [value.numel() for value in self.values.values()]
        places = dict(
            zip(self.values, np.split(np.arange(self.size), np.cumsum(sizes)), strict=False)
        )
        own, names = np.append(places["link"], places["spreads"]), ("link", "spreads")
        steps = np.random.default_rng(0).multivariate_normal(
            0 * own, covariance[np.ix_(own, own)], _DRAWS, "ignore", method="eigh"
        )
        values, scales = (
            torch.cat([x[name] for name in names]) for x in (self.values, self.scales)
        )
        *link, shift, pace = (values + scales * tensor(steps)).T
        onsets, paces = Link(*link).correlations(shift.exp(), pace.exp()).numpy()
        return {"onset_correlation": onsets, "pace_correlation": paces}

    def own_report(self) -> Parameters:
        link, (shift, pace) = self.link, self.deviations[:TIMING]
        departure = link.log_pace_departure.exp()
        onsets, paces = link.correlations(shift, pace).tolist()
        return self.scores.own_report() | {
            "log_acceleration_std": ((1 + link.pace_loading) * pace).hypot(departure).item() / 2,
            f"{SCORE_PACE}_std": pace.item(),
            f"{SHAPE_PACE}_std": (link.pace_loading * pace).hypot(departure).item(),
            "onset_correlation": onsets,
            "pace_correlation": paces,
        }

    def report(self) -> Parameters:
        """Of the clock and the scores. :meth:`with_shapes` adds the rest."""
        own, link = self.values["coefficients"], self.link
        of_shapes = link.pace_loading * own[:, PACE]
        of_shapes = of_shapes + link.log_pace_departure.exp() * self.values["departures"][:, PACE]
        rows = torch.column_stack(
            [own[:, 0], (own[:, PACE] + of_shapes) / 2, of_shapes, own[:, PACE:]]
        )
        effects = ["time_shift", "log_acceleration", SHAPE_PACE, *self.names[SCORES][PACE:]]
        scores = {k: x for k, x in self.scores.report().items() if k.startswith(_OF_SCORES)}
        scores[_NOISE] = np.ravel(scores[_NOISE]).tolist()
        named = name_coefficients(rows.tolist(), self.terms, effects)
        return self.own_report() | named | scores | self.hazard_report()

    def with_shapes(self, own: dict[str, Any], shapes: dict[str, Any]) -> dict[str, Any]:
        """Estimates, or their errors, with the shapes' rates added; their noise comes first."""
        objects = len(self.result.settings["objects"])
        noise = np.append(np.array(shapes.get(_NOISE, [None] * objects), float), own[_NOISE])
        rates = {name: x for name, x in shapes.items() if "volume_change" in name}
        return own | {_NOISE: noise.tolist()} | rates

    def widened(self, errors: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        found = self.with_shapes(errors, self._shape_statistics["standard_errors"])
        return {name: np.array(x, float) for name, x in found.items()}

    def freedom(self, identified: int) -> int:
        """The clock takes the place of the shapes' own law of onset and pace."""
        replaced = 3 + TIMING * len(self.terms)
        return identified + self._shape_statistics["degrees_of_freedom"] - replaced

    @property
    def _shape_statistics(self) -> dict[str, Any]:
        statistics = self.result.of_shapes.fit_statistics
        assert statistics is not None
        return statistics
