"""The geodesic models, as users choose them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from torchlong.data.cohort import Cohort
from torchlong.data.covariates import terms_of
from torchlong.data.visit_covariates import CURVE_COLUMNS, check_free_slopes
from torchlong.errors import InputError
from torchlong.geometry.manifolds.base import Manifold
from torchlong.geometry.manifolds.product import Product
from torchlong.geometry.manifolds.simple import Euclidean, Logistic
from torchlong.recipes.directions import warn_of_both_ways
from torchlong.recipes.family import OwnCode
from torchlong.recipes.geodesics import PROPAGATION, describe_manifold
from torchlong.recipes.lines import line_settings
from torchlong.recipes.options import NumberOptions, Study
from torchlong.recipes.ranges import UNIT_RANGE, Ranges, check_ranges, named_ranges
from torchlong.recipes.tensors import METRICS, tensor_manifold
from torchlong.validation import check_choice, check_count

_LEAST_SUBJECTS = 4
_USUAL_MOST = 10  # sources


@dataclass(frozen=True, kw_only=True)
class GeodesicOptions(NumberOptions):
    """What all geodesic models of numbers take.

    Parameters
    ----------
    sources
        How many independent ways subjects differ besides onset and pace. At most one less than
        the manifold's dimension; by default its square root, rounded up.
    source_law
        ``"gaussian"`` or ``"laplace"``.
    """

    _one_way: ClassVar[bool] = False
    """Whether its features each rise or fall, so that subjects who go both ways are a fault."""

    sources: int | None = None
    source_law: str = "gaussian"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("sources", self.sources, 0)
        check_choice("source_law", self.source_law, ("gaussian", "laplace"))

    def _space(self, cohort: Cohort) -> Manifold:
        """The manifold, if no feature has a range."""
        return Euclidean(len(cohort.columns.features))

    def _settings(self, study: Study) -> dict[str, Any]:
        cohort, ranges = study.cohort, self._bounded(study.cohort.columns.features)
        manifold = self._logistic_space(study, ranges) if ranges else self._space(cohort)
        if not (ranges or isinstance(manifold, Euclidean)) and study.features_with(
            "ordinal", "lognormal"
        ):
            raise InputError(
                f"The features of the {self.name} model are coordinates of a manifold, so they "
                "cannot be ordinal or log-normal. Use the linear or the logistic model."
            )
        settings = {
            "sources": _sources(self.sources, manifold.dimension, study.subjects),
            "source_law": self.source_law,
            "manifold": describe_manifold(manifold),
            "flat": manifold.flat,
        }
        if self._one_way and not (study.visit_covariates or self._class_count > 1):
            warn_of_both_ways(self.name, cohort, study.covariates)
        for name in study.features_with("ordinal"):
            if ranges.get(name) is UNIT_RANGE:
                levels = study.noise["laws"][name]["levels"]
                ranges[name] = levels[0], levels[-1]
        return settings | ({"range": {k: [*x] for k, x in ranges.items()}} if ranges else {})

    def _logistic_space(self, study: Study, ranges: dict[str, tuple[float, float]]) -> Manifold:
        """The levels of an ordinal feature bound it already, so its latent curve is straight."""
        features, ordinals = study.cohort.columns.features, study.features_with("ordinal")
        bounded = {name: x for name, x in ranges.items() if name not in ordinals}
        for name in study.features_with("lognormal"):
            if min(bounded.get(name, [-1])) < 0:
                raise InputError(
                    f"A log-normal {name!r} needs a curve that stays positive. Give it a range "
                    f"from 0 upward, as in --range {name}=0:100; or use the linear model."
                )
        check_ranges(bounded, study.cohort, not self.noise_law)
        if len(bounded) == len(features):
            return Logistic(len(features))
        return Product(*(Logistic(1) if x in bounded else Euclidean(1) for x in features))


@dataclass(frozen=True)
class GeodesicModel(GeodesicOptions):
    """The generic model, on a :class:`torchlong.geometry.Manifold` of your choice.

    The features are its coordinates. It also takes ``sources``, ``source_law`` and ``noise``.
    """

    name: ClassVar[str] = "geodesic"

    manifold: Manifold
    noise: str = field(default="shared", kw_only=True)

    @property
    def _code(self) -> OwnCode:
        return super()._code._replace(manifold=self.manifold)

    @property
    def _ties_features(self) -> bool:
        return True

    def _space(self, cohort: Cohort) -> Manifold:
        if not isinstance(self.manifold, Manifold):
            raise InputError(
                f"manifold must be a torchlong.geometry.Manifold, not {self.manifold!r}."
            )
        if self.manifold.size != len(cohort.columns.features):
            raise InputError(
                f"The manifold has {self.manifold.size} coordinates, but the features are "
                f"{', '.join(cohort.columns.features)}."
            )
        return self.manifold


@dataclass(frozen=True, kw_only=True)
class LinearModel(GeodesicOptions):
    """Straight lines. It also takes ``sources``, ``source_law`` and ``noise``.

    Parameters
    ----------
    slopes
        ``"same"`` gives every subject a pace along one line, so all move the same way. ``"free"``
        is the classical linear mixed model: correlated intercepts and slopes, of either sign.
    random
        With free slopes, ``"intercept"`` leaves the slopes to differ by the covariates alone.
    """

    name: ClassVar[str] = "linear"
    _one_way: ClassVar[bool] = True

    slopes: str = "same"
    random: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("slopes", self.slopes, ("same", "free"))
        if self.random is not None:
            if self._random not in ({"intercept"}, {"intercept", "slope"}):
                raise InputError(
                    "The linear model takes --random intercept, or --random intercept,slope."
                )
            object.__setattr__(self, "slopes", "free")
        if self.slopes == "free" and (self.sources or self.source_law != "gaussian"):
            raise InputError(
                "Free slopes have no sources: each feature has an intercept and a slope of its "
                "own. Leave out sources and source_law."
            )

    @property
    def _is_linked(self) -> bool:
        return True

    @property
    def _random(self) -> set[str]:
        words = self.random.split(",") if isinstance(self.random, str) else self.random or ()
        return {str(word).strip() for word in words}

    def _least_subjects(self, features: int, terms: int) -> int:
        return 2 * features + terms + 2 if self.slopes == "free" else _LEAST_SUBJECTS

    def _settings(self, study: Study) -> dict[str, Any]:
        if self.slopes != "free":
            return super()._settings(study)
        time = study.cohort.columns.time
        check_free_slopes(study.visit_covariates, time, terms_of(study.covariates))
        if self._random != {"intercept"}:
            return line_settings(study.cohort)
        read = [x._replace(targets=["slope"])._asdict() for x in study.covariates]
        return line_settings(study.cohort) | {"random": ["intercept"], CURVE_COLUMNS: read}


@dataclass(frozen=True, kw_only=True)
class LogisticModel(GeodesicOptions):
    """Logistic curves, each feature with its own position and velocity.

    It also takes ``sources``, ``source_law`` and ``noise``.

    Parameters
    ----------
    range
        Where scores start and end, if not at 0 and 1: ``{"MMSE": (30, 0)}`` or ``["MMSE=30:0"]``.
    """

    name: ClassVar[str] = "logistic"
    _one_way: ClassVar[bool] = True

    range: Ranges = None

    def _bounded(self, features: Sequence[str]) -> dict[str, tuple[float, float]]:
        return dict.fromkeys(features, UNIT_RANGE) | named_ranges(self.range, features)


@dataclass(frozen=True, kw_only=True)
class PropagationModel(LogisticModel):
    """One logistic curve, which each feature follows with its own delay (Schiratti 2017, §3.3).

    Feature ``k`` at time ``t`` is the curve at ``t + delays[k]``, so a negative delay is later
    than the first feature. The options are those of :class:`LogisticModel`.
    """

    name: ClassVar[str] = PROPAGATION


@dataclass(frozen=True, kw_only=True)
class SPDModel(GeodesicOptions):
    """Positive definite matrices, whose features are the upper triangle, row by row.

    It also takes ``sources``, ``source_law`` and ``noise``.

    Parameters
    ----------
    metric
        ``"affine-invariant"`` or ``"log-euclidean"``.
    """

    name: ClassVar[str] = "spd"

    metric: str = "affine-invariant"
    noise: str = "shared"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("metric", self.metric, METRICS)

    @property
    def _ties_features(self) -> bool:
        return True

    def _space(self, cohort: Cohort) -> Manifold:
        return tensor_manifold(cohort, self.metric)


def _sources(given: int | None, dimension: int, subjects: int) -> int:
    most = min(dimension - 1, subjects - _LEAST_SUBJECTS)
    if given is None:
        return min(math.ceil(math.sqrt(dimension)), most, _USUAL_MOST)
    if given > most:
        cause = f"{subjects} subjects cannot identify them"
        if given >= dimension:
            cause = f"the features span {dimension} directions, of which the trajectory takes one"
        raise InputError(f"{given} sources are too many: {cause}. Use at most {most}.")
    return int(given)
