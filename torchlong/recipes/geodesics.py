"""The geodesic models: an onset and a pace, along curves parallel to a geodesic."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchlong.blocks.clocks.onset import OnsetAndPace
from torchlong.blocks.curves.frame import Frame
from torchlong.blocks.curves.geodesic import Geodesic
from torchlong.blocks.curves.many_features import ManyFeatures
from torchlong.blocks.effects import RandomEffects
from torchlong.errors import InputError
from torchlong.fitting.density import Start
from torchlong.geometry.manifolds.base import Manifold
from torchlong.geometry.manifolds.product import Product
from torchlong.geometry.manifolds.simple import Euclidean, Logistic, Sphere
from torchlong.geometry.manifolds.spd import AffineInvariant, LogEuclidean
from torchlong.model.blocks import Clock, Curve, Effects
from torchlong.model.model import CLOCK, CURVE, EFFECTS, Model
from torchlong.model.panel import Panel
from torchlong.model.parameters import tensor
from torchlong.model.quantities import Report
from torchlong.model.terms import Terms
from torchlong.recipes.family import SCHEDULE, Family
from torchlong.recipes.geodesic_start import FIRST_LOG_ACCELERATION_STD, first_frame, on_manifold
from torchlong.recipes.ranges import UNIT_RANGE
from torchlong.sampler.protocol import Values

PROPAGATION = "propagation"
MANY = 25
"""Features, from which a geodesic has the short cut for many."""

_KINDS = (AffineInvariant, Euclidean, LogEuclidean, Logistic, Sphere)
_BUILT_IN: dict[str, Any] = {kind.__name__: kind for kind in _KINDS}


class Geodesics(Family):
    @property
    def schedule(self) -> dict[str, Any]:
        return SCHEDULE | ({} if self.manifold.flat else {"redraws": 1})

    @cached_property
    def manifold(self) -> Manifold:
        description = self.settings["manifold"]
        manifold = self.code.manifold or _rebuilt(description)
        if (manifold.size, manifold.flat) != (len(self.columns.features), self.settings["flat"]):
            raise InputError(f"That is not the manifold of this run, {description['kind']}.")
        return manifold

    def constants(self, data: Panel, common: Values) -> Values:
        """The middle of the data in the chart; and their spreads there, and as the vectors are."""
        points, chart = on_manifold(self.manifold, data, self._ends(data.times))
        spreads = [x.std(0) + 1e-3 * x.std(0).mean() for x in (chart, points)]
        if self.manifold.flat:
            centre, spreads[1] = chart.mean(0), spreads[0]
        else:
            centre = self.manifold.to_chart(self.manifold.nearest(points.mean(0)))
        return {"centre": centre, "chart_spreads": spreads[0], "tangent_spreads": spreads[1]}

    def blocks(self, constants: Values, terms: Terms) -> tuple[Effects, Clock, Curve]:
        settings, manifold, spreads = self.settings, self.manifold, constants["tangent_spreads"]
        clock = OnsetAndPace(constants["time_mean"], constants["time_std"])
        vectors = spreads / constants["time_std"], spreads.expand(settings["sources"], -1)
        curve = Geodesic(
            manifold,
            self.columns.features,
            constants["centre"],
            Frame(constants["chart_spreads"], *vectors),
            self._ends(spreads),
            [x in settings.get("range", ()) and not self._levels(x) for x in self.columns.features],
            one_velocity=self.name == PROPAGATION,
            orthogonal="imported_from" not in settings,
        )
        if (
            type(manifold) in (Euclidean, Logistic)
            and manifold.size >= MANY
            and self.name != PROPAGATION
        ):
            curve.by_feature = ManyFeatures(curve)
        laplace = settings["source_law"] == "laplace"
        return RandomEffects([*clock.effects, *curve.effects], terms, laplace=laplace), clock, curve

    def units(self, constants: Values) -> Tensor:
        return self._ends(constants["spreads"]).diff()[:, 0].abs()

    def weights(self, like: Tensor) -> Tensor | None:
        weights = self.manifold.noise_weights(like)
        return weights if (weights != 1).any() else None

    def start(
        self, build: Callable[[Values], Model], data: Panel, constants: Values
    ) -> tuple[Values, Start]:
        model, unit, origin = build(constants), constants["time_std"], constants["time_mean"]
        assert isinstance(model.curve, Geodesic)
        frame, stages, sources = first_frame(
            self.manifold,
            data,
            on_manifold(self.manifold, data, self._ends(unit)),
            self.settings["sources"],
            self.columns.features if self.name == PROPAGATION else None,
            either_way=self.settings.get("classes", 1) > 1,
        )
        onsets = (data.middles - stages - origin) / unit
        reference = onsets.sum() / (len(data) + onsets.var())  # under its prior
        spread = unit * ((onsets - reference).square().mean() + 0.01 / len(data)).sqrt()
        stds = torch.cat(
            [
                spread[None],
                spread.new_tensor([FIRST_LOG_ACCELERATION_STD]),
                torch.ones_like(sources[0]),
            ]
        )
        values = {
            CLOCK: {"reference_time": origin + unit * reference},
            CURVE: model.curve.values_of(frame),
            EFFECTS: model.effects.start(stds),
        }
        return {}, Start(values, torch.column_stack([stages, 0 * stages, sources]))

    def _levels(self, feature: str) -> list[float]:
        return self.settings.get("laws", {}).get(feature, {}).get("levels", [])

    def _ends(self, like: Tensor) -> Tensor:
        """``(features, 2)``: the curves' values where the manifold's coordinates are 0 and 1.

        The levels of an ordinal feature bound it already, so its latent curve is a straight line.
        A unit of it is then that of a logistic curve's logit, at its middle.
        """
        ends = []
        for name in self.columns.features:
            start, end = given = self.settings.get("range", {}).get(name, UNIT_RANGE)
            if (levels := self._levels(name)) and given is not UNIT_RANGE:
                low, high = (-2, 2) if len(levels) == 2 else (levels[0], levels[-1])
                middle, logit = (low + high) / 2, (high - low) / 4
                start, end = middle, middle + (-logit if end < start else logit)
            ends.append([start, end])
        return like.new_tensor(ends)


def nominal_constants(reported: Report, features: int) -> Values:
    """For a model that came without its data, and so has no priors to scale."""
    ones, nothing = tensor([1] * features), tensor([])
    sizes = dict.fromkeys(("means", "medians", "spreads", "chart_spreads", "tangent_spreads"), ones)
    times = {
        "time_mean": reported["reference_time"],
        "time_std": reported["time_shift_std"],
        "visits": 0,
    }
    others = {"centre": 0 * ones, "term_spreads": nothing, "visit_term_spreads": nothing}
    return sizes | others | {name: tensor(x) for name, x in times.items()}


def describe_manifold(manifold: Manifold) -> dict[str, Any]:
    kind = type(manifold)
    if isinstance(manifold, Product):
        return {"kind": "Product", "factors": [describe_manifold(f) for f in manifold.factors]}
    if _BUILT_IN.get(kind.__name__) is kind:
        return {"kind": kind.__name__, "size": manifold.matrix_order or manifold.size}
    return {"kind": kind.__name__, "own": True}


def _rebuilt(description: dict[str, Any]) -> Manifold:
    if description.get("own"):
        raise InputError(
            f"This run is on a manifold of your own ({description['kind']}), and a run holds no "
            "code. Open it in Python with load(folder, manifold=...)."
        )
    if description["kind"] == "Product":
        return Product(*map(_rebuilt, description["factors"]))
    return _BUILT_IN[description["kind"]](description["size"])
