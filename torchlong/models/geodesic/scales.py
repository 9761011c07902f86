"""The manifold of a cohort's features, and how its coordinates become the user's values."""

from typing import NamedTuple

import numpy as np

from torchlong.data.cohort import Cohort
from torchlong.errors import InputError
from torchlong.geometry.manifolds.base import Manifold
from torchlong.geometry.manifolds.product import Product
from torchlong.geometry.manifolds.simple import Euclidean, Logistic
from torchlong.models.geodesic.options import GeodesicOptions
from torchlong.models.geodesic.ranges import UNIT_RANGE, check_ranges
from torchlong.models.laws.features import FeatureLaws
from torchlong.models.noise_laws import NoiseLaw


class Scale(NamedTuple):
    """``ends (features, 2)`` are the curves' values at 0 and at 1. ``ranges`` are a run's own."""

    manifold: Manifold
    ends: np.ndarray
    ranges: dict[str, list[float]] | None


def scale_of(model: GeodesicOptions, cohort: Cohort, law: NoiseLaw | None) -> Scale:
    """The levels of an ordinal feature bound it already, so its latent curve is a straight line."""
    features, ranges = cohort.columns.features, model._ranges(cohort)
    laws = law if isinstance(law, FeatureLaws) else None
    if ranges is None:
        manifold = model._space(cohort)
        if laws and not isinstance(manifold, Euclidean) and _names(laws, "ordinal", "lognormal"):
            raise InputError(
                f"The features of the {model.name} model are coordinates of a manifold, so they "
                "cannot be ordinal or log-normal. Use the linear or the logistic model."
            )
        return Scale(manifold, np.tile(UNIT_RANGE, (len(features), 1)), None)
    ordinals = laws.ordinals if laws else {}
    bounded = {name: x for name, x in ranges.items() if name not in ordinals}
    for name in _names(laws, "lognormal") if laws and not laws.linked else ():
        if min(bounded.get(name, [-1])) < 0:
            raise InputError(
                f"A log-normal {name!r} needs a curve that stays positive. Give it a range from 0 "
                f"upward, as in --range {name}=0:100; or use the linear model."
            )
    check_ranges(bounded, cohort, not model.noise_law)
    ends = dict.fromkeys(features, UNIT_RANGE) | bounded
    for name in ordinals.keys() & ranges.keys():
        ordinal, falls = ordinals[name], ranges[name][1] < ranges[name][0]
        low, high = ordinal.points[[0, -1]].tolist()
        logit = 1.0 if ordinal.is_binary else (high - low) / 4  # a logistic curve's, at its middle
        ends[name] = (middle := (low + high) / 2), middle + (-logit if falls else logit)
        if ranges[name] is UNIT_RANGE:
            ranges[name] = ordinal.levels[0].item(), ordinal.levels[-1].item()
    manifold = Logistic(len(features))
    if len(bounded) < len(features):
        manifold = Product(*(Logistic(1) if x in bounded else Euclidean(1) for x in features))
    return Scale(manifold, np.array([*ends.values()]), {k: [*x] for k, x in ranges.items()})


def _names(laws: FeatureLaws, *kinds: str) -> list[str]:
    return [name for name, entry in laws.entries.items() if entry["law"] in kinds]
