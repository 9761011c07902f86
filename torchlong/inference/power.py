"""The size of a trial of two arms that compares their mean slopes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import ndtri

from torchlong.errors import InputError
from torchlong.inference.lines import Lines
from torchlong.inference.results import Result

Outcome = Callable[[np.ndarray], Lines]
"""The pilot's lines of one column, if each of its subjects counts so many times."""

SIZE, RATIO = "subjects_per_arm", "ratio_to_volume"
_DRAWS = 1000
_LEAST_SUBJECTS = 5


@dataclass(frozen=True)
class Trial:
    """``dropout`` is the share who miss the last visit. They leave at a constant rate, for good."""

    slowing: float
    visits: Sequence[float]
    dropout: float
    power: float
    alpha: float

    def __post_init__(self) -> None:
        for name in ("slowing", "dropout", "power", "alpha"):
            share, ends = getattr(self, name), {"slowing": [1], "dropout": [0]}.get(name, [])
            if not (isinstance(share, Real) and (0 < float(share) < 1 or share in ends)):
                raise InputError(f"{name} must be a share between 0 and 1, not {share!r}.")
        if self.power <= self.alpha:
            raise InputError(f"power must exceed alpha, which is {self.alpha}.")
        if not (np.isfinite(self.times).all() and len(np.unique(self.times)) > 1):
            raise InputError(f"visits must be two or more times, as 0,1,2; not {self.visits!r}.")

    @property
    def times(self) -> np.ndarray:
        given = pd.Series(np.ravel(np.array(self.visits, object)))
        return np.sort(pd.to_numeric(given, errors="coerce").to_numpy(float))

    def follow_ups(self) -> tuple[np.ndarray, np.ndarray]:
        """For each visit that may be a subject's last: their lever, and the chance of that."""
        times = self.times - self.times[0]
        staying = (1 - self.dropout) ** (times / times[-1])
        levers = np.cumsum(times**2) - np.cumsum(times) ** 2 / np.arange(1, len(times) + 1)
        return levers, staying - np.append(staying[1:], 0)


def fixed(lines: Lines) -> Outcome:
    """One that learns nothing from the pilot."""
    return lambda _: lines


def score_outcomes(result: Result) -> dict[str, Outcome]:
    """Each feature of a fit of numbers, as it was observed."""
    subject, count = pd.Index(result.individuals["subject"]), len(result.individuals)
    places, values = subject.get_indexer(result.visits["subject"]), np.asarray(result.data.observed)
    each = zip(result.columns.features, values.T, strict=True)
    return {name: fixed(Lines.of(places, result.times, x, count)) for name, x in each}


def trial_sizes(
    trial: Trial, outcomes: dict[str, Outcome], chosen: np.ndarray, level: float, seed: int
) -> pd.DataFrame:
    """From the ``chosen (subjects,)``. The intervals are by a bootstrap of those subjects.

    Any outcome called ``volume`` is the yardstick of the others.
    """
    random, follow_ups = np.random.default_rng(seed), trial.follow_ups()
    counts = np.vstack([chosen, random.multinomial(chosen.sum(), chosen / chosen.sum(), _DRAWS)])
    factor = 2 * ((ndtri(1 - trial.alpha / 2) + ndtri(trial.power)) / trial.slowing) ** 2
    sizes, rows = {}, []
    for name, outcome in outcomes.items():
        lines = outcome(counts[0])
        if (count := (lines.followed & chosen).sum()) < _LEAST_SUBJECTS:
            raise InputError(
                f"A pilot needs {_LEAST_SUBJECTS} subjects with {name} at two times. "
                f"This one has {count}."
            )
        told, (levers, chances) = lines.tell_noise(chosen), follow_ups
        found = np.array([_estimates(outcome(x), x, told) for x in counts])
        means, between, noise = found.T[..., None]
        # If they are not told apart, all is put down to whichever harms this trial more.
        variances = [between * levers + noise] if told else [between * levers, noise]
        information = np.min([(chances * levers / (x + 1e-300)).sum(1) for x in variances], 0)
        # If the mean change had the other sign, no trial could show that it is slowed.
        squares = np.where(means * means[0] > 0, means**2, 0.0)[:, 0]
        with np.errstate(divide="ignore"):
            sizes[name] = factor / (information * squares)
        row = {"outcome": name} | _bounded(SIZE, np.ceil(sizes[name]).clip(2), level)
        row |= {"rate": found[0, 0], "rate_std": between[0, 0] ** 0.5 if told else np.nan}
        rows.append(row | {"noise_std": noise[0, 0] ** 0.5 if told else np.nan})
    if "volume" in sizes:
        with np.errstate(invalid="ignore"):
            ratios = (
                np.nan_to_num(x / sizes["volume"], nan=1, posinf=np.inf) for x in sizes.values()
            )
            rows = [row | _bounded(RATIO, x, level) for row, x in zip(rows, ratios, strict=True)]
    return pd.DataFrame(rows)


def _estimates(lines: Lines, counts: np.ndarray, told: bool) -> list[float]:
    """The mean slope, the variance of the true slopes, and that of the noise, by their moments.

    If the last two are not ``told`` apart, each is as large as it would be without the other.
    """
    own, slopes = counts[lines.followed], lines.slopes[lines.followed, 0]
    levers, total = lines.levers[lines.followed], max(own.sum(), 2)
    between, noise, mean = 0.0, counts @ lines.squares / max(counts @ lines.freedom, 1), 0.0
    for _ in range(4):
        weights = 1 / (between + noise / levers + 1e-100) if between or noise else levers
        weights = weights / weights.max()
        mean = (own * weights) @ slopes / (own @ weights + 1e-300)
        squares, shares = (slopes - mean) ** 2 * total / (total - 1), own * weights**2
        shares = shares / (shares.sum() + 1e-300)
        if told:
            between = max(shares @ (squares - noise / levers), 0.0)
        else:
            between, noise = shares @ squares, shares @ (squares * levers)
    return [mean, between, noise]


def _bounded(name: str, draws: np.ndarray, level: float) -> dict[str, float]:
    """The first is the estimate."""
    lower, upper = np.quantile(draws[1:], [(1 - level) / 2, (1 + level) / 2], method="nearest")
    return {name: draws[0], f"{name}_lower": lower, f"{name}_upper": upper}
