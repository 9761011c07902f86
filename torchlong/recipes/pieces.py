"""The piecewise models: pieces on the clock, and a curve through their knots."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchlong.blocks.clocks.pieces import Pieces
from torchlong.blocks.curves.knots import Knots
from torchlong.blocks.effects import RandomEffects
from torchlong.fitting.density import Start
from torchlong.inference.results import Result
from torchlong.messages import warn
from torchlong.model.blocks import Clock, Curve, Effects
from torchlong.model.model import Model
from torchlong.model.panel import Panel
from torchlong.model.parameters import tensor
from torchlong.model.terms import Terms
from torchlong.recipes.family import SCHEDULE, Family
from torchlong.recipes.piecewise_start import SEARCHING, pooled_knots, search
from torchlong.sampler.protocol import Values

TWO_LOGISTICS = "piecewise-logistic"

# Subjects' worth of prior per random effect. With a few visits each, pace and amplitude stand in
# for one another, and under a weaker prior two seeds wander to different covariances.
_PRIOR_WEIGHT = 5
_MARGIN = 0.02  # of the range of the middle 90% of the values


class Piecewise(Family):
    @property
    def schedule(self) -> dict[str, Any]:
        """With few visits each, the estimates wander for hundreds of iterations at a time."""
        return SCHEDULE | {"averaging_share": 2, "patience": 500}

    def constants(self, data: Panel, common: Values) -> Values:
        """A broken line through all subjects, rough sizes of the effects, and any margin."""
        pieces, spreads = self.settings["pieces"], common["spreads"]
        knots, log_durations = pooled_knots(data, self.settings["start_time"], pieces, spreads)
        ones = spreads.new_ones(pieces)
        stds = 0.1 * torch.cat([ones, common["time_std"][None], ones, spreads])
        found = {"knots": knots, "log_durations": log_durations, "effect_stds": stds}
        if self.settings["curve"] != "logistic":
            return found
        if given := self.settings["margin"]:
            return found | {"margin": tensor(given).expand_as(spreads)}
        values, seen = data.observed[0][:2]
        middle = np.ptp(np.nanquantile(np.where(seen, values, np.nan), [0.05, 0.95], 0), axis=0)
        return found | {"margin": tensor(_MARGIN * middle).maximum(1e-3 * spreads)}

    def blocks(self, constants: Values, terms: Terms) -> tuple[Effects, Clock, Curve]:
        settings = self.settings
        stds = constants["effect_stds"].tolist()
        named = self.name == TWO_LOGISTICS
        margin = constants.get("margin")
        timing = settings["pieces"] + 1
        searching = SEARCHING in constants
        clock = Pieces(
            settings["start_time"], constants["log_durations"], stds[:timing], margin is None, named
        )
        estimated = settings.get("margin_estimated", False)
        sizes = constants["knots"], constants["spreads"], stds[timing:]
        curve = Knots(self.columns.features, *sizes, margin, searching and estimated, named)
        curve.estimated_constants = int(estimated)
        weight = _PRIOR_WEIGHT * len(stds)
        both = [*clock.effects, *curve.effects]
        effects = RandomEffects(
            both, terms, True, imagined=1 if searching else weight, shrinkage=weight
        )
        return effects, clock, curve

    def start(
        self, build: Callable[[Values], Model], data: Panel, constants: Values
    ) -> tuple[Values, Start]:
        return search(build(constants | {SEARCHING: tensor(1)}), data, constants)

    def settled(self, constants: Values) -> dict[str, Any]:
        if (margin := constants.get("margin")) is None:
            return {}
        return {"margin": (margin if len(margin) > 1 else margin[0]).tolist()}

    def review(self, result: Result) -> None:
        if self.name == TWO_LOGISTICS:
            ends = [result.parameters[f"{x}_value"] for x in ("initial", "escape", "final")]
            if np.diff(ends).prod() > 0:
                warn(
                    "The average curve keeps its direction after the rupture: the data show no "
                    "escape. escape_value is then only where the first piece levels off."
                )
        if not result.settings["margin"]:
            return
        # A piece is as steep as its rise over the margin. So under a margin that does not suit the
        # data, the population takes the rise of the right steepness, and every subject undoes that.
        own = result.individuals.filter(regex="^log_amplitude").mean(axis=1)
        if abs(excess := own.mean()) > max(0.25, 3 * own.sem()):
            better = np.mean(result.settings["margin"]) * math.exp(excess)
            warn(
                f"The average curve's changes are {math.exp(-excess):.2g} times a typical "
                "subject's, since the margin does not suit the steepness of the data. Fit again "
                f"with --margin {better:.2g} (in Python, margin=)."
            )
