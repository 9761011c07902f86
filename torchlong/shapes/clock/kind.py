"""Shapes with scores, as they meet a fitted model: each in its own way, on one clock."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor

from torchlong.blocks.clocks.onset import PACE, STAGE, TIMING
from torchlong.data.cohort import Cohort
from torchlong.errors import NotApplicable
from torchlong.inference.intervals import multiplier
from torchlong.inference.kinds import Kind, Numbers
from torchlong.inference.plans import Plan
from torchlong.inference.standard_errors import with_standard_errors
from torchlong.messages import gathering
from torchlong.model.model import CLOCK, CURVE, EFFECTS, HAZARD, OUTCOME, VISIT_EFFECTS
from torchlong.model.parameters import ValueTree, path, tensor
from torchlong.model.quantities import POSITIVE, TIME, Effect, Quantity
from torchlong.model.subjects import Subjects
from torchlong.shapes.clock.blocks import LINK
from torchlong.shapes.clock.evidence import ShapeEvidence, timings_by_visit
from torchlong.shapes.clock.history import ClockHistory, with_shape_columns
from torchlong.shapes.clock.link import SCORES, Link
from torchlong.shapes.clock.results import OF_SHAPES, SCORE_PACE, SHAPE_PACE, ClockResult
from torchlong.shapes.kind import small_sample_factor
from torchlong.shapes.results import ShapeResult

_DRAWS = 20_000
_NOISE = "noise_std"
_CORRELATIONS = ("onset_correlation", "pace_correlation")


class ShapesWithScores(Kind):
    """Its own predictive check compares the scores."""

    result: ClockResult

    def __init__(self, result: ClockResult) -> None:
        super().__init__(result)
        self._shapes, self._scores = result.shapes.kind, Numbers(result.scores)

    def observed(self) -> tuple[Any, ...]:
        result, found = self.result, ShapeEvidence.of(*self.result.shapes.at_estimates())
        return *self._scores.observed(), timings_by_visit(
            result.visits["subject"], result.times, found
        )

    def history(self, cohort: Cohort, device: torch.device) -> ClockHistory:
        scores, shapes = cohort.scores_alone(), cohort.shapes_alone()
        self._scores.check_scales(scores)
        shapes = shapes.select(shapes.canonical_order())
        measured = self._shapes.history(shapes, device) if len(shapes) else None
        return ClockHistory.of(self.result, scores, measured)

    def residuals(self) -> pd.DataFrame:
        distances = self._shapes.residuals().set_axis(self.result.scanned)
        return pd.concat([distances, self._scores.residuals()], axis=1).sort_index()

    def unexplained(self, subjects: Subjects, fitted: Tensor) -> dict[str, float]:
        raise NotApplicable("Shapes and scores have no common unit. Ask each channel by itself.")

    def simulated(
        self, plan: Plan, truth: pd.DataFrame, drawn: np.ndarray, random: np.random.Generator
    ) -> Cohort:
        """The clock gives each subject's shapes their timing, and the sources are their own."""
        result = self.result
        terms = result.shape_terms(result.data.visit_design)  # a plan points among all the visits
        shapes = replace(result.shapes, data=replace(result.shapes.data, visit_design=terms))
        cohort = self._scores.simulated(plan, truth, drawn, random)
        plan = plan._replace(design=result.shape_design(plan.design))
        prior = shapes.model.prior(shapes.values, panel := plan.panel(shapes), None)
        warp = result.model.coordinates(result.values, panel.middles, None)
        rows, own = warp.rows(tensor(truth[result.effects])), tensor(prior.sample(random))
        own[:, STAGE], own[:, PACE] = result.link.stages(rows), result.link.log_paces(rows)
        effects = shapes.trajectory.table(prior.coordinates.effects(own)).assign(
            subject=truth["subject"]
        )
        meshes = shapes.kind.simulated(plan, effects, drawn, random)
        cohort = cohort.with_shapes(meshes, np.arange(len(plan.times)))
        return replace(cohort, truth=with_shape_columns(truth, effects))

    def measures(self) -> tuple[list[str], np.ndarray]:
        return self._scores.measures()

    def simulated_measures(
        self, plan: Plan, truth: pd.DataFrame, drawn: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        return self._scores.simulated_measures(plan, truth, drawn, random)

    @property
    def checked(self) -> Sequence[Kind]:
        return [self._shapes, self]

    def forecast_errors(
        self, past: Cohort, future: Cohort, forecasts: pd.DataFrame
    ) -> dict[str, np.ndarray]:
        scanned = forecasts[future.present.any(1)]
        of_shapes = self._shapes.forecast_errors(
            past.shapes_alone(), future.shapes_alone(), scanned
        )
        of_scores = self._scores.forecast_errors(
            past.scores_alone(), future.scores_alone(), forecasts
        )
        return of_shapes | of_scores

    @property
    def derived(self) -> Sequence[str]:
        return self._shapes.derived

    @property
    def shifted(self) -> Sequence[Effect]:
        shift, pace = self.result.model.clock.effects
        own = (
            replace(
                pace, name=x, label=x, sentence=f"{pace.sentence} in their {x.partition('_')[0]}s"
            )
            for x in (SCORE_PACE, SHAPE_PACE)
        )
        return [shift, pace, *own]

    def quantities(self, values: ValueTree) -> list[Quantity]:
        """Of the clock and the scores. :meth:`with_shapes` adds the rest."""
        model = self.result.model
        link = Link(*values[LINK]["link"])
        shift, pace = values[EFFECTS]["std"]
        departure, own = link.log_pace_departure.exp(), values[EFFECTS]["coefficients"]
        stds = {
            "time_shift": shift,
            "log_acceleration": ((1 + link.pace_loading) * pace).hypot(departure) / 2,
            SCORE_PACE: pace,
            SHAPE_PACE: (link.pace_loading * pace).hypot(departure),
        }
        found = model.clock.report(values[CLOCK]) + [
            Quantity(f"{k}_std", x, bounds=POSITIVE, unit=TIME * (x is shift), is_spread=True)
            for k, x in stds.items()
        ]
        found += model.curve.report(values[CURVE])
        correlations = zip(_CORRELATIONS, link.correlations(shift, pace), strict=True)
        found += [Quantity(name, x, bounds=(-1.0, 1.0)) for name, x in correlations]
        of_shapes = link.pace_loading * own[:, PACE] + departure * own[:, -1]
        rows = torch.column_stack(
            [own[:, 0], (own[:, PACE] + of_shapes) / 2, of_shapes, own[:, SCORES][:, PACE:]]
        )
        names = ["time_shift", "log_acceleration", SHAPE_PACE, *self.result.effects[SCORES][PACE:]]
        found += [
            Quantity(f"{name}[{term}]", x, unit=TIME * (name == names[0]))
            for term, row in zip(model.effects.term_names, rows, strict=False)
            for name, x in zip(names, row, strict=True)
        ]
        others = (x for x in (OUTCOME, VISIT_EFFECTS, HAZARD) if x in model.blocks)
        found += [x for name in others for x in model.blocks[name].report(values[name])]
        return [x._replace(value=x.value.flatten()) if x.name == _NOISE else x for x in found]

    def described(self) -> list[Quantity]:
        features = self.result.columns.features
        rates = [x._replace(name=k) for x in self._shapes.described() if (k := _shown(x.name))]
        found = self.quantities(self.result.values)
        return rates + [
            x._replace(labels=features, value=tensor(range(len(features))))
            if x.name == _NOISE
            else x
            for x in found
        ]

    def with_shapes(self, own: dict[str, Any], shapes: dict[str, Any]) -> dict[str, Any]:
        """Estimates, or their errors, with the shapes' rates added; their noise comes first."""
        objects = len(self.result.settings["objects"])
        noise = np.append(np.array(shapes.get(_NOISE, [None] * objects), float), own[_NOISE])
        rates = {shown: x for name, x in shapes.items() if (shown := _shown(name))}
        return own | {_NOISE: noise.tolist()} | rates

    def before_errors(self) -> ClockResult:
        # Their doubts are of effects that the clock replaces.
        with gathering(quiet=True, alone=True):
            return replace(
                self.result, shapes=cast(ShapeResult, with_standard_errors(self.result.shapes))
            )

    @property
    def inflation(self) -> float:
        return small_sample_factor(self.subjects)

    def widened(self, errors: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        found = self.with_shapes(errors, self._shape_statistics["standard_errors"])
        return {name: np.array(x, float) for name, x in found.items()}

    def freedom(self, identified: int) -> int:
        """The clock takes the place of the shapes' own distribution of onset and pace."""
        replaced = 3 + TIMING * len(self.result.model.effects.term_names)
        return identified + self._shape_statistics["degrees_of_freedom"] - replaced

    def intervals(self, level: float) -> dict[str, Sequence[float]]:
        """The correlations, from draws of the estimates' normal distribution.

        Beside 1, a large error is mostly of how near 1 it is, and says little of the sign.
        """
        result, tails = self.result, [(1 - level) / 2, (1 + level) / 2]
        if not (root := result.covariance_root):
            return {}
        rows = torch.cat([root[path(LINK, "link")], root[path(EFFECTS, "std")]], 1).numpy()
        covariance = rows.T @ rows * (multiplier(result, level) / special.ndtri(tails[1])) ** 2
        draws = np.random.default_rng(0).multivariate_normal(
            0 * rows[0], covariance, _DRAWS, "ignore", method="eigh"
        )
        centre = torch.cat([result.ties.link, result.values[EFFECTS]["std"].log()])
        *link, shift, pace = (centre + tensor(draws)).T
        bounds = np.quantile(Link(*link).correlations(shift.exp(), pace.exp()), tails, axis=1).T
        return dict(zip(_CORRELATIONS, bounds, strict=True))

    @property
    def _shape_statistics(self) -> dict[str, Any]:
        assert self.result.shapes.statistics is not None
        return self.result.shapes.statistics


def _shown(name: str) -> str | None:
    """What a fit with scores calls a parameter of its shapes, if it reports it."""
    if name.startswith("visit_effect"):
        return OF_SHAPES + name
    return name if "volume_change" in name else None
