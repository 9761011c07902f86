"""The geodesic models, as users choose them."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from torchlong.data.cohort import Cohort
from torchlong.errors import InputError
from torchlong.geometry.manifolds.base import Manifold
from torchlong.geometry.manifolds.simple import Euclidean, Logistic
from torchlong.models.covariates import WithCovariates
from torchlong.models.geodesic.ranges import Ranges, score_ranges
from torchlong.models.geodesic.tensors import METRICS, tensor_manifold
from torchlong.models.noise_laws import NoiseLaw, check_noise_law
from torchlong.models.prior import LAWS
from torchlong.models.scores.observations import NOISES
from torchlong.models.validation import check_choice, check_count


@dataclass(frozen=True, kw_only=True)
class GeodesicOptions(WithCovariates):
    """What all geodesic models of numbers take.

    Parameters
    ----------
    sources
        How many independent ways subjects differ besides onset and pace. At most one less than
        the manifold's dimension; by default its square root, rounded up.
    source_law
        ``"gaussian"`` or ``"laplace"``.
    noise
        ``"shared"`` or ``"per-feature"``.
    noise_law
        A :class:`NoiseLaw` of your own. By default the noise is Gaussian.
    """

    name: ClassVar[str]
    one_velocity: ClassVar[bool] = False

    sources: int | None = None
    source_law: str = "gaussian"
    noise: str = "per-feature"
    noise_law: NoiseLaw | None = None

    def __post_init__(self) -> None:
        check_count("sources", self.sources, 0)
        check_choice("source_law", self.source_law, LAWS)
        check_choice("noise", self.noise, NOISES)
        check_noise_law(self.noise_law)

    def _space(self, cohort: Cohort) -> Manifold:
        return Euclidean(len(cohort.columns.features))

    def _ranges(self, cohort: Cohort) -> np.ndarray:
        """``(features, 2)``: the user's values that are 0 and 1 on the manifold."""
        return np.tile([0.0, 1.0], (len(cohort.columns.features), 1))


@dataclass(frozen=True)
class GeodesicModel(GeodesicOptions):
    """The generic model, on a :class:`torchlong.geometry.Manifold` of your choice.

    The features are its coordinates. It also takes ``sources``, ``source_law`` and ``noise``.
    """

    name: ClassVar[str] = "geodesic"

    manifold: Manifold
    noise: str = field(default="shared", kw_only=True)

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
    """Straight lines. It takes ``sources``, ``source_law`` and ``noise``."""

    name: ClassVar[str] = "linear"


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

    range: Ranges = None

    def _space(self, cohort: Cohort) -> Manifold:
        return Logistic(len(cohort.columns.features))

    def _ranges(self, cohort: Cohort) -> np.ndarray:
        return score_ranges(self.range, cohort, self.noise_law is None)


@dataclass(frozen=True, kw_only=True)
class PropagationModel(LogisticModel):
    """One logistic curve, which each feature follows with its own delay (Schiratti 2017, §3.3).

    Feature ``k`` at time ``t`` is the curve at ``t + delays[k]``, so a negative delay is later
    than the first feature. The options are those of :class:`LogisticModel`.
    """

    name: ClassVar[str] = "propagation"
    one_velocity: ClassVar[bool] = True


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

    def _space(self, cohort: Cohort) -> Manifold:
        return tensor_manifold(cohort, self.metric)
