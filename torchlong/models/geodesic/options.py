"""The geodesic models, as users choose them."""

from dataclasses import dataclass, field
from typing import ClassVar

from torchlong.data.cohort import Cohort
from torchlong.errors import InputError
from torchlong.geometry.manifolds.base import Manifold
from torchlong.geometry.manifolds.simple import Euclidean, Logistic
from torchlong.models.geodesic.ranges import UNIT_RANGE, Ranges, named_ranges
from torchlong.models.geodesic.tensors import METRICS, tensor_manifold
from torchlong.models.options import CommonOptions
from torchlong.models.prior import LAWS
from torchlong.models.scores.observations import NOISES
from torchlong.models.validation import check_choice, check_count


@dataclass(frozen=True, kw_only=True)
class GeodesicOptions(CommonOptions):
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
    """

    name: ClassVar[str]
    one_velocity: ClassVar[bool] = False

    sources: int | None = None
    source_law: str = "gaussian"
    noise: str = "per-feature"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("sources", self.sources, 0)
        check_choice("source_law", self.source_law, LAWS)
        check_choice("noise", self.noise, NOISES)

    def _space(self, cohort: Cohort) -> Manifold:
        return Euclidean(len(cohort.columns.features))

    def _ranges(self, cohort: Cohort) -> dict[str, tuple[float, float]] | None:
        """Where the features whose curves are logistic start and end."""
        return None

    def _is_linked(self, cohort: Cohort) -> bool:
        """Whether the curve of a log-normal feature is that of its logarithm."""
        return False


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
    """Straight lines. It also takes ``sources``, ``source_law`` and ``noise``.

    Parameters
    ----------
    slopes
        ``"same"`` gives every subject a pace along one line, so all move the same way. ``"free"``
        is the classical linear mixed model: correlated intercepts and slopes, of either sign.
    """

    name: ClassVar[str] = "linear"

    slopes: str = "same"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("slopes", self.slopes, ("same", "free"))
        if self.slopes == "free" and (self.sources or self.source_law != "gaussian"):
            raise InputError(
                "Free slopes have no sources: each feature has an intercept and a slope of its "
                "own. Leave out sources and source_law."
            )

    def _is_linked(self, cohort: Cohort) -> bool:
        return True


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

    def _ranges(self, cohort: Cohort) -> dict[str, tuple[float, float]]:
        features = cohort.columns.features
        return dict.fromkeys(features, UNIT_RANGE) | named_ranges(self.range, features)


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
