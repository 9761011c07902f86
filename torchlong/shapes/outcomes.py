"""What a trial could measure of shapes: their volume, its logarithm, and a weighted score.

The score weighs each harmonic of a visit's change by the population's rate in it, over the variance
of a subject's rate. It counts units of time of average change.
"""

import numpy as np
import pandas as pd

from torchlong.errors import NotApplicable
from torchlong.inference.lines import Lines
from torchlong.inference.power import Outcome, fixed
from torchlong.model.parameters import tensor
from torchlong.shapes import rates
from torchlong.shapes.maps import slopes
from torchlong.shapes.results import CHANGES, ShapeResult

SHAPE = "shape"


def trial_outcomes(result: ShapeResult, lever: float) -> dict[str, Outcome]:
    """Those that the fit has. Several objects count as one, and ``lever`` is the trial's."""
    found = dict[str, Outcome]()
    if rates.has_volumes(result):
        total = sum(x["observed"] for x in rates.sound_volumes(result).values())
        for name, values in (("volume", total), ("log_volume", np.log(total))):
            lines = rates.lines_of(result.individuals["subject"], result.visits, values)
            found[name] = fixed(lines)
    if has_score(result):
        found[SHAPE] = Score(result, lever).held_out
    return found


def has_score(result: ShapeResult) -> bool:
    return CHANGES in result.local and not slopes.obstacle(result)


def sound_changes(result: ShapeResult) -> np.ndarray:
    """``(visits, k)``, less the visit covariates' effects; missing at a failed or partial visit."""
    if not has_score(result):
        raise NotApplicable(
            slopes.obstacle(result) or "This run kept no changes for a score. Fit it again."
        )
    changes, terms = result.local[CHANGES], result.data.visit_design
    if terms is not None:
        law = slopes.own_anatomies(result).trajectory.law
        changes = changes - terms @ law.coefficients[: terms.shape[1]].numpy()
    return np.where((result.suspects | ~result.weights.all(1))[:, None], np.nan, changes)


class Score:
    """Its weights, for a trial whose visits have that ``lever``."""

    def __init__(self, result: ShapeResult, lever: float) -> None:
        subjects, trajectory = (
            result.individuals["subject"],
            slopes.own_anatomies(result).trajectory,
        )
        self._lines = lines = rates.lines_of(subjects, result.visits, sound_changes(result))
        outcome, noise = trajectory.outcome, trajectory.variances[0]
        own = (outcome.slope_variances(trajectory.departures) / trajectory.law.span**2).numpy()
        sided = np.array([x.has_sides for x in trajectory.ruler.layout.each])
        self._of_trial = sided[trajectory.ruler.harmonics.objects] / (noise * (own + 1 / lever))
        levers = lines.levers[:, None]
        self._precisions = levers / (noise * (1 + own * levers))
        bands = outcome.bands.of_noise.numpy()
        self._bands, self._means = bands, bands / bands.sum(0)

    def weights(self, counts: np.ndarray) -> np.ndarray:
        """``(k,)``, from the subjects who count so many times."""
        totals = counts @ (self._precisions * self._lines.slopes)
        return self._from_sums(totals, counts @ self._precisions)

    def held_out(self, counts: np.ndarray) -> Lines:
        """Each subject is scored by the weights that all the others give."""
        precisions = counts[:, None] * self._precisions
        sums = (x.sum(0) - x for x in (precisions * self._lines.slopes, precisions))
        return self._lines.combined(self._from_sums(*sums))

    def _from_sums(self, totals: np.ndarray, precisions: np.ndarray) -> np.ndarray:
        """Each band of the mean rate is drawn towards zero, as far as it may be noise."""
        means, errors = totals / (precisions + 1e-100), 1 / (precisions + 1e-100)
        signal = ((means**2 - errors) @ self._means).clip(0) @ self._bands.T + 1e-3 * errors
        weights = means * signal / (signal + errors) * self._of_trial
        return weights / ((weights * means).sum(-1, keepdims=True) + 1e-300)


def as_field(result: ShapeResult, weights: np.ndarray) -> np.ndarray:
    """At each point of a map. A score is then each object's mean of that times its outward move."""
    field = slopes.own_anatomies(result).trajectory.ruler.outward(tensor(weights)).numpy()
    return field[np.isfinite(field)]


def visit_scores(result: ShapeResult, field: np.ndarray) -> pd.Series:
    """By the weights of such a field, counted from each subject's first sound visit."""
    ruler, changes = slopes.own_anatomies(result).trajectory.ruler, sound_changes(result)
    values = np.zeros(len(ruler.template))
    values[slopes.mapped_points(result)] = field
    weights = ruler.coefficients(ruler.layout.from_outward(ruler.template, tensor(values))).numpy()
    visits = result.visits.assign(score=changes @ weights)
    return visits["score"] - visits["subject"].map(rates.first_volumes(visits, "score"))
