"""The subjects' series of one object as the model weighs them, to estimate any of its measures."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.blocks.outcomes.contrasts import Contrasts
from torchlong.errors import InputError, NotApplicable
from torchlong.messages import some
from torchlong.model.parameters import tensor
from torchlong.shapes.maps.regression import Regression
from torchlong.shapes.results import ShapeResult


class Question(NamedTuple):
    """What is estimated, by the subjects' ``design (subjects, p)`` of their rates of change.

    That is the coefficient of its first column, or that of the visit covariates' term ``shifting``.
    Subjects with a missing row do not count. The population's rate has no ``term``. The design is
    ``of_shape`` if it explains the shapes at the first visits, and not their rates.
    """

    design: np.ndarray
    term: str | None = None
    reference: str | None = None
    shifting: int | None = None
    of_shape: bool = False

    @classmethod
    def of_population(cls, result: ShapeResult) -> "Question":
        """Visit covariates may differ by group, and so need the groups' own rates beside them."""
        design = result.subject_design().loc[result.individuals["subject"]].to_numpy()
        design = design if result.data.visit_design is not None else design[:, :0]
        return cls(np.column_stack([np.ones(len(design)), design - design.mean(0)]))

    @classmethod
    def of_term(cls, design: pd.DataFrame, term: str, reference: str | None) -> "Question":
        """Adjusted for the other terms."""
        others = design.drop(columns=term)
        if twins := repeated_by(design[term], others):
            raise InputError(
                f"{term} repeats the fit's {some(twins)}, so its effect cannot be told from "
                "theirs. Ask for that of the fit's covariate, or fit without it."
            )
        return cls(np.column_stack([design[term], np.ones(len(design)), others]), term, reference)

    @property
    def quantity(self) -> str:
        return "effect" if self.term else "rate"

    @property
    def is_length(self) -> bool:
        return self.of_shape or self.shifting is not None


def repeated_by(column: pd.Series, others: pd.DataFrame) -> list[str]:
    """The names of those other columns that, with a constant, give all of this one's values."""
    known = column.notna() & others.notna().all(axis=1)
    own, rest = (x[known].to_numpy(float) for x in (column, others))
    own, rest = own - own.mean(), rest - rest.mean(0)
    if not own.any() or len(own) <= rest.shape[1] + 1:
        return []
    own, rest = own / np.linalg.norm(own), rest / (np.linalg.norm(rest, axis=0) + 1e-300)
    factors = np.linalg.lstsq(rest, own, rcond=1e-6)[0]
    is_repeat = np.linalg.norm(own - rest @ factors) < 1e-4
    return [*others.columns[(np.abs(factors) > 1e-3) & is_repeat]]


class Series:
    """Its rows are each subject's slope, and with visit covariates their bends too.

    Subjects come in the order of the individuals. Each one's visits are padded to one length.
    ``middles`` are the times from their first visits to their weighted means.
    """

    def __init__(self, result: ShapeResult, index: int) -> None:
        subject = pd.Index(result.individuals["subject"]).get_indexer(result.visits["subject"])
        places = result.local.get("place", result.times)
        self._order = np.lexsort((places, subject))
        counts, self._name = np.bincount(subject), result.settings["objects"][index]
        self._filled = np.arange(counts.max()) < counts[:, None]
        self._span, self._bend = 1.0, 0.0
        if own := result.anatomies:
            self._span = own.trajectory.law.span.item()
            self._bend = own.trajectory.departures["own_bend"][index].item() ** 2
        times, weights = (tensor(self.padded(x)) for x in (result.times, result.weights[:, index]))
        # Those who change fastest may be the hardest to segment, and must not count for less.
        weights = weights / weights.amax(1, keepdim=True).clamp(min=1e-300)
        self._contrasts = Contrasts.of((times - times[:, :1]) / self._span, weights)
        self.middles = (self._contrasts.mixing[:, 0] * (times - times[:, :1])).sum(1).numpy()
        self.seen = weights.any(1).numpy()
        self.levers = (self._span * self._contrasts.levers).square().sum(1).numpy()
        terms = result.data.visit_design
        self._terms = self.padded(np.zeros((len(subject), 0)) if terms is None else terms)
        self._bent = (self._contrasts.bends > 0).numpy() & bool(self._terms.shape[-1])
        self.owners = np.append(np.arange(len(counts)), self._bent.nonzero()[0])
        self.clusters = result.clusters().to_numpy()

    def padded(self, values: np.ndarray) -> np.ndarray:
        """From the visits in the user's order, to ``(subjects, n, ...)``."""
        found = np.zeros((*self._filled.shape, *values.shape[1:]))
        found[self._filled] = np.nan_to_num(values[self._order])
        return found

    def slopes(self, series: np.ndarray) -> np.ndarray:
        """``(subjects, columns)``, by weighted least squares."""
        levers, mixing = self._span * self._contrasts.levers, self._contrasts.mixing
        factors = (levers[..., None] * mixing).sum(1).numpy() / (self.levers[:, None] + 1e-300)
        return np.einsum("sn,snc->sc", factors, series)

    def rows(self, slopes: np.ndarray, unexplained: np.ndarray) -> np.ndarray:
        """From those, and from ``(subjects, n, columns)``: what the subjects' curves leave."""
        if not self._bent.any():
            return slopes
        return np.vstack([slopes, (self._contrasts.mixing.numpy() @ unexplained)[self._bent]])

    def regression(self, question: Question, between: float, spare: int = 2) -> Regression:
        """``between`` is the variance of the subjects' own rates, over that of a visit's error."""
        followed = (self.levers > 0) & np.isfinite(question.design.sum(1))
        if not followed.any():
            raise NotApplicable(f"No subject has sound shapes of {self._name!r} at two times.")
        owner, bends = self._bent.nonzero()[0], self._contrasts.bends.numpy()[self._bent]
        of_rates = np.pad(np.nan_to_num(question.design), ((0, len(owner)), (0, 0)))
        design = np.hstack([of_rates, self.rows(self.slopes(self._terms), self._terms)])
        if question.shifting is not None:
            design = np.roll(design, -of_rates.shape[1] - question.shifting, 1)
        of_slopes = followed * self.levers / (1 + between * self.levers)
        weights = np.append(of_slopes, followed[owner] / (1 + self._bend * bends))
        return Regression(design, weights, self.clusters[self.owners], spare)


def own_rate_variance(result: ShapeResult, index: int, slopes: Tensor | None = None) -> float:
    """The variance of the subjects' rates under the model, over that of a visit's error.

    It is of the measure with those ``slopes (k,)`` in the harmonics, or else the surface's mean.
    """
    assert result.anatomies
    trajectory, own = result.anatomies.trajectory, result.anatomies.own
    values, harmonics = trajectory.departures, trajectory.outcome.bands.objects[:, index]
    noise, heading = tensor(trajectory.variances[0]), harmonics * trajectory.heading()
    weights = harmonics.diag() if slopes is None else slopes[None]
    across, speed = (weights.square() @ noise).sum(), (weights @ heading).square().sum()
    along = speed / ((heading.square() / noise).sum() + 1e-300)
    slope = noise * trajectory.outcome.slope_variances(values)
    rates = (weights.square() @ slope).sum() * own.scales[:, index].mean()
    rates = (rates + along * values["slope_along"][index] ** 2) / trajectory.law.span**2
    paces = result.model.effects.stds(result.values["effects"])[result.model.clock.pace or 0]
    rates = rates + speed * torch.expm1(paces**2) * _usual_speed(result) ** 2
    return (rates / (across + along * values["noise_along"][index] ** 2)).item()


def _usual_speed(result: ShapeResult) -> float:
    """The root mean square progress per unit of time, of the average subject."""
    ages = result.ages(9)
    progress = result.shapes.on_average(ages)[:, : result.shapes.curve.velocities].sum(1).numpy()
    return float(np.sqrt(np.mean(np.square(np.diff(progress) / (np.diff(ages) + 1e-300)))))
