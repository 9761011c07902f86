"""From a run's settings and constants to its model, alike for a new fit and for a saved one."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlong.blocks.hazard import ProportionalHazards
from torchlong.blocks.mixture import LatentClasses
from torchlong.blocks.visit_effects import LinearVisitEffects
from torchlong.data.cohort import Columns
from torchlong.data.covariates import stored, terms_of
from torchlong.data.visit_covariates import VISIT_COVARIATES
from torchlong.model.blocks import Noise
from torchlong.model.model import Channel, Model
from torchlong.model.panel import Panel
from torchlong.model.parameters import tensor
from torchlong.model.terms import Terms
from torchlong.recipes.family import Family, OwnCode
from torchlong.recipes.geodesics import Geodesics
from torchlong.recipes.lines import FreeSlopes
from torchlong.recipes.noise import measurements
from torchlong.recipes.own_curves import OwnCurves
from torchlong.recipes.pieces import Piecewise
from torchlong.sampler.protocol import Values

_FAMILIES: dict[str, type[Family]] = {
    "manifold": Geodesics,
    "slopes": FreeSlopes,
    "pieces": Piecewise,
    "own_curve": OwnCurves,
}
"""Each by the setting that only it has."""


@dataclass(frozen=True, eq=False)
class Blueprint:
    name: str
    settings: dict[str, Any]
    columns: Columns
    code: OwnCode

    @cached_property
    def family(self) -> Family:
        kind = next(kind for key, kind in _FAMILIES.items() if key in self.settings)
        return kind(self.name, self.settings, self.columns, self.code)

    @cached_property
    def reader(self) -> Noise:
        """The noise before there are constants, which serves only to read the values."""
        return measurements(self.settings, self.columns.features, self.code.noise_law)

    def with_settings(self, changes: dict[str, Any]) -> "Blueprint":
        return replace(self, settings=self.settings | changes)

    def constants(self, data: Panel) -> Values:
        """The one step that draws constants from the data. They centre and scale the priors."""
        values, seen = data.observed[0][:2]
        cells = np.where(seen, values, np.nan)
        common = {
            "visits": tensor(len(cells)),
            "time_mean": data.times.mean(),
            "time_std": data.times.std(correction=0),
            "means": tensor(np.nanmean(cells, 0)),
            "medians": tensor(np.nanmedian(cells, 0)),
            "spreads": tensor(np.nanstd(cells, 0)),
            "term_spreads": data.design.square().mean(0).sqrt(),
            "visit_term_spreads": tensor(data.visit_design.numpy().std(0)),
        }
        return common | self.family.constants(data, common)

    def model(self, constants: Values) -> Model:
        """On the device of the constants."""
        settings, (_, time, features), spreads = self.settings, self.columns, constants["spreads"]
        effects, clock, curve = self.family.blocks(
            constants, terms_in(settings, constants["term_spreads"])
        )
        scales = self.family.units(constants), self.family.weights(spreads)
        noise = measurements(settings, features, self.code.noise_law, constants, *scales)
        visit_effects = None
        if shifting := stored(settings, VISIT_COVARIATES):
            sizes = spreads / constants["visit_term_spreads"][:, None]
            visit_effects = LinearVisitEffects(shifting, features, time, sizes)
        return Model(
            LatentClasses(settings.get("classes", 1), spreads),
            effects,
            clock,
            (Channel(curve, noise, visit_effects),),
            hazard_in(settings, spreads),
        )

    def bare(self, constants: Values) -> Model:
        """With one class and Gaussian noise, and no visit effects or event: for starting values."""
        model, family = self.model(constants), self.family
        scales = family.units(constants), family.weights(constants["spreads"])
        plain = {"noise": self.settings["noise"]}
        channel = Channel(
            model.curve, measurements(plain, self.columns.features, None, constants, *scales)
        )
        return replace(model.with_classes(1), channels=(channel,), hazard=None)


def terms_in(settings: dict[str, Any], spreads: Tensor) -> Terms:
    covariates = stored(settings)
    means = [mean for covariate in covariates for mean in covariate.means]
    targets = [x.targets for x in covariates for _ in x.means]
    return Terms(
        terms_of(covariates), spreads.new_tensor(means, dtype=torch.float64), spreads, targets
    )


def hazard_in(settings: dict[str, Any], like: Tensor) -> ProportionalHazards | None:
    return ProportionalHazards(settings["event"], like) if "event" in settings else None
