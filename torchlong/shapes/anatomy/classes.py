"""Latent classes of shapes: groups of subjects that differ in how fast they change, or where."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.fitting.canonical import EMPHASIS
from torchlong.fitting.class_start import is_surplus
from torchlong.inference.class_doubts import warn_of_classes
from torchlong.model.parameters import tensor
from torchlong.model.quantities import CLASS, CLASS_PROBABILITY
from torchlong.shapes.anatomy.mixture import Mixture, Rates, fit_mixtures

_PATTERNS = 4  # the average change, and the main ways to depart from it
_UNKNOWN = 1e6  # times the others' variance, for a slope that was never measured
_ARRAYS = ("basis", "patterns", "log_paces", "share_errors", "gain")


class Slopes(NamedTuple):
    """``(subjects, k)``: the harmonics' observed rates net of any covariates, and their errors.

    The ``variances`` are infinite where a subject was not seen twice.
    """

    values: np.ndarray
    variances: np.ndarray

    def along(self, basis: np.ndarray) -> Rates:
        variances = np.minimum(self.variances, _UNKNOWN / np.square(basis).sum(1).mean())
        errors = np.einsum("ka,sk,kb->sab", basis, variances, basis)
        return Rates(tensor(self.values @ basis), tensor(errors))


@dataclass(frozen=True, eq=False)
class ShapeClasses:
    """The ``mixture`` is of the slopes along the ``basis (k, q)``.

    Attributes
    ----------
    patterns, log_paces
        ``(classes, k)``: how each one's change departs from the average's direction; and
        ``(classes,)`` its log-pace along it.
    gain
        In log-likelihood, over one class.
    """

    mixture: Mixture
    basis: np.ndarray
    patterns: np.ndarray
    log_paces: np.ndarray
    share_errors: np.ndarray
    gain: np.ndarray

    @classmethod
    def restore(cls, tensors: dict[str, Tensor]) -> "ShapeClasses | None":
        if "class_basis" not in tensors:
            return None
        mixture = Mixture(*(tensors[f"class_{name}"] for name in Mixture._fields))
        return cls(mixture, *(tensors[f"class_{name}"].numpy() for name in _ARRAYS))

    def tensors(self) -> dict[str, Tensor]:
        named = self.mixture._asdict() | {name: tensor(getattr(self, name)) for name in _ARRAYS}
        return {f"class_{name}": x for name, x in named.items()}

    @property
    def shares(self) -> np.ndarray:
        return self.mixture.logits.softmax(0).numpy()

    def named(self, values: np.ndarray) -> dict[str, Any]:
        """The shares or their errors, as a fit's parameters."""
        numbers = enumerate(values.tolist(), 1)
        return {f"share[{CLASS}={k}]": x if np.isfinite(x) else None for k, x in numbers}

    def added_to(self, statistics: dict[str, Any]) -> dict[str, Any]:
        """The statistics of a fit with these classes, from those of one without."""
        freedom = (len(self.patterns) - 1) * (self.basis.shape[1] + 1)
        return statistics | {
            "log_likelihood": statistics["log_likelihood"] + float(self.gain),
            "degrees_of_freedom": statistics["degrees_of_freedom"] + freedom,
            "standard_errors": statistics["standard_errors"] | self.named(self.share_errors),
        }

    def chances(self, slopes: Slopes) -> np.ndarray:
        """``(subjects, classes)``."""
        return self.mixture.log_masses(slopes.along(self.basis)).softmax(1).numpy()

    def columns(self, slopes: Slopes) -> dict[str, np.ndarray]:
        chances = self.chances(slopes)
        return {CLASS: chances.argmax(1) + 1, CLASS_PROBABILITY: chances.max(1)}

    def drawn(
        self, effects: pd.DataFrame, usual: np.ndarray, pace_std: float, random: np.random.Generator
    ) -> pd.DataFrame:
        """New subjects with a class each, which takes its part of their paces' variance.

        ``usual`` are the log-paces that their covariates predict.
        """
        index = random.choice(len(self.shares), len(effects), p=self.shares)
        within = max(0.0, 1 - self.shares @ self.log_paces**2 / pace_std**2) ** 0.5
        paces = usual + within * (effects["log_acceleration"] - usual) + self.log_paces[index]
        return effects.assign(log_acceleration=paces, **{CLASS: index + 1})


def find_classes(slopes: Slopes, places: np.ndarray, count: int, seed: int) -> ShapeClasses:
    """``places (k, 1 + d)`` are each harmonic's mean over the shape, and its moments in space.

    Those number the classes, since two seeds agree on space and not on the harmonics.
    """
    weights = 1 / (slopes.variances + np.median(slopes.variances[np.isfinite(slopes.variances)]))
    mean = (weights * slopes.values).sum(0) / weights.sum(0)
    basis = _main_patterns(slopes, mean)
    rates = slopes.along(basis)
    with torch.enable_grad():
        mixtures = fit_mixtures(rates, count, np.random.default_rng(seed))
        best = mixtures[-1]
        chances, errors = best.log_masses(rates).softmax(1).numpy(), best.share_errors(rates)
    # One imagined member has the average change.
    usual = weights.mean(0)
    means = (chances.T @ (weights * slopes.values) + usual * mean) / (chances.T @ weights + usual)
    order = np.argsort(means @ places @ EMPHASIS ** np.arange(places.shape[1]))
    best = best._replace(
        logits=best.logits[order.tolist()], velocities=best.velocities[order.tolist()]
    )
    paces, shares = means[order] @ mean / (mean @ mean), best.logits.softmax(0).numpy()
    logs = np.log(paces.clip(0.05))
    first, fewer, last = (x.log_likelihood(rates) for x in (mixtures[0], mixtures[-2], best))
    warn_of_classes(chances[:, order], is_surplus(last - fewer, basis.shape[1] + 1, len(chances)))
    patterns = means[order] - paces[:, None] * mean
    return ShapeClasses(
        best, basis, patterns, logs - shares @ logs, errors[order], np.array(last - first)
    )


def _main_patterns(slopes: Slopes, mean: np.ndarray) -> np.ndarray:
    """``(k, q)``, along which the slopes have unit variance."""
    spans = np.median(slopes.variances, 1)
    sound = np.isfinite(spans) & (spans <= 4 * np.median(spans[np.isfinite(spans)]))
    departures = np.where(np.isfinite(slopes.variances), slopes.values - mean, 0)[sound]
    direction = mean / np.linalg.norm(mean)
    across = departures - np.outer(departures @ direction, direction)
    # No subject counts for more than twice the usual one, or an outlier would make a pattern.
    sizes = np.linalg.norm(across, axis=1, keepdims=True) + 1e-300
    axes = np.linalg.svd(
        across * np.minimum(1, 2 * np.median(sizes) / sizes), full_matrices=False
    ).Vh
    basis = np.column_stack([direction, *axes[: min(_PATTERNS - 1, len(departures) // 5)]])
    return basis / (departures @ basis).std(0)
