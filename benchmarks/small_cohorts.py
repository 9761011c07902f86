"""Small studies for every model of numbers, in many of which a part of the model is truly absent.

No simulator here uses torchlong's code.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import clinical
import numpy as np
import pandas as pd
import simulators
from exact import Lines
from quadrature import Quadrature
from scipy.special import expit

FEATURES = ["a", "b", "c"]


class Study(NamedTuple):
    """``simulate(seed, subjects)`` gives a table, whose ``exact`` maximum may be known.

    Where it is not, ``smaller`` holds the options of a model that this one contains.
    ``with_prior`` gives the exact likelihood at the mode under the prior of the reference time.
    """

    model: str
    simulate: Callable[[int, int], pd.DataFrame]
    options: dict[str, Any]
    cohorts: int
    exact: Callable[[pd.DataFrame], float] | None = None
    smaller: dict[str, Any] | None = None
    subjects: tuple[int, int] = (15, 200)
    with_prior: Callable[[pd.DataFrame], float] | None = None

    def cohort(self, seed: int) -> pd.DataFrame:
        """Its number of subjects is uniform in the logarithm."""
        size = np.exp(np.random.default_rng([seed, 1]).uniform(*np.log(self.subjects)))
        return self.simulate(seed, round(size))


def _visits(
    random: np.random.Generator, subjects: int, entry: float, scatter: float
) -> pd.DataFrame:
    counts = random.integers(3, 7, subjects)
    subject, number = np.arange(subjects).repeat(counts), np.concatenate([*map(np.arange, counts)])
    time = random.normal(entry, scatter, subjects)[subject] + number * random.uniform(
        0.9, 1.1, len(number)
    )
    return pd.DataFrame(
        {"subject": subject, "time": time, "arm": subject % 2, "practised": 1 * (number > 0)}
    )


def lines(
    seed: int,
    subjects: int,
    intercept_std: float = 1.7,
    slope_std: float = 0.3,
    correlation: float = 0.3,
    effect: float = 0.0,
    features: int = 1,
    class_gap: float = 0.0,
    hazard: float | None = None,
    noise: str = "normal",
) -> pd.DataFrame:
    """Intercepts and slopes. ``hazard`` is the log hazard ratio per unit of the current value."""
    random = np.random.default_rng(seed)
    table = _visits(random, subjects, 0, 0)
    subject, time, arm, practised = table.to_numpy().T
    subject, other = subject.astype(int), np.arange(subjects) % 3 == 0
    for name in FEATURES[:features]:
        first, second = random.standard_normal((2, subjects))
        intercepts = 10 + intercept_std * first + 2 * class_gap * other
        slopes = slope_std * (correlation * first + (1 - correlation**2) ** 0.5 * second)
        slopes += 0.7 - class_gap * other
        errors = (
            random.standard_t(3, len(time)) if noise == "student" else random.normal(size=len(time))
        )
        table[name] = intercepts[subject] + (slopes[subject] + effect * arm) * time + errors
        table[name] += effect * practised
    if hazard is None:
        return table
    grid = np.arange(0.005, 6, 0.01)
    rates = 0.12 * np.exp(hazard * (intercepts[:, None] + slopes[:, None] * grid - 12))
    dead = 0.01 * rates.cumsum(1) > random.exponential(size=(subjects, 1))
    ends = np.where(dead[:, -1], grid[dead.argmax(1)], 6.0)
    return table.assign(end=ends[subject], died=1 * dead[subject, -1]).query("time < end")


def stages(
    seed: int,
    subjects: int,
    features: int = 3,
    onset_std: float = 4.0,
    pace_std: float = 0.4,
    source_std: float = 0.3,
    effect: float = 0.0,
    bounded: bool = False,
    class_gap: float = 0.0,
) -> pd.DataFrame:
    """An onset, a pace and at most one source. A twentieth of several features is missing."""
    random = np.random.default_rng(seed)
    table = _visits(random, subjects, 72, 3)
    subject, time, arm, _ = table.to_numpy().T
    onsets, paces, sources = random.normal(0, [onset_std, pace_std, source_std], (subjects, 3))[
        subject.astype(int)
    ].T
    stage = np.exp(paces + effect * arm) * (time - 74 - onsets)
    apart = sources + effect * arm + class_gap * (subject % 3 == 0)
    values = 0.3 * stage[:, None] + np.array([0, -0.7, 0.5]) + np.outer(apart, [1, -1, 0])
    values = random.normal(expit(values), 0.04) if bounded else random.normal(values, 0.2)
    values[:, 1:][random.random((len(time), 2)) < 0.075] = np.nan
    return table.assign(**dict(zip(FEATURES[:features], values.T, strict=False)))


def graded(seed: int, subjects: int, **design: Any) -> pd.DataFrame:
    table = lines(seed, subjects, **design)
    return table.assign(a=np.digitize(table["a"], [9.5, 11, 13]))


def _free(simulate: Callable[..., pd.DataFrame], cohorts: int, **options: Any) -> Study:
    options = {"features": ["a"]} | options
    return Study(
        "linear",
        simulate,
        options | {"slopes": "free"},
        cohorts,
        lambda x: Lines(x, **options).free_slopes(),
    )


def _warped(simulate: Callable[..., pd.DataFrame], sources: int, **options: Any) -> Study:
    options = {"features": FEATURES} | options
    return Study(
        "linear",
        simulate,
        options | {"sources": sources},
        10,
        lambda x: Lines(x, **options).warped(sources),
        with_prior=lambda x: Lines(x, **options).warped(sources, reference_prior=True),
    )


def _by_quadrature(table: pd.DataFrame) -> float:
    return Quadrature(table).maximum(simulators.LOGISTIC)


def _table_of(simulate: Callable[..., tuple], *more: Any) -> Callable[[int, int], pd.DataFrame]:
    return lambda seed, subjects: simulate(seed, *more, subjects)[0]


_ARM, _FREE, _ALL = (
    {"covariates": ["arm"]},
    {"features": "a", "slopes": "free"},
    {"features": FEATURES},
)
_SCORES, _FEW = partial(stages, bounded=True), (15, 60)
_NO_COVARIATES, _DEATH = {"covariates": None}, {"event": "end,died"}

STUDIES = {
    "free slopes": _free(lines, 20),
    "free slopes, none that differ": _free(partial(lines, slope_std=0), 20),
    "free slopes, no random effect": _free(partial(lines, intercept_std=0, slope_std=0), 20),
    "free slopes, correlation 1": _free(partial(lines, correlation=1), 20),
    "free slopes, covariates": _free(
        partial(lines, effect=0.5), 20, **_ARM, visit_covariates=["practised"]
    ),
    "free slopes, covariates of no effect": _free(
        lines, 20, **_ARM, visit_covariates=["practised"]
    ),
    "free slopes, two features": _free(
        partial(lines, features=2, slope_std=0.1), 20, features=["a", "b"]
    ),
    "linear": _warped(stages, 1),
    "linear, equal paces": _warped(partial(stages, pace_std=0), 0, features=["a"]),
    "linear, equal onsets": _warped(partial(stages, onset_std=0), 0, features=["a"]),
    "linear, a source too many": _warped(stages, 2),
    "linear, no source at all": _warped(partial(stages, source_std=0), 1),
    "linear, a source too many, a covariate of no effect": _warped(stages, 2, **_ARM),
    "linear, a covariate in place of a source": _warped(
        partial(stages, source_std=0, effect=0.3), 1, **_ARM
    ),
    "linear, a visit covariate of no effect": _warped(stages, 1, visit_covariates=["practised"]),
    "logistic, one score": Study(
        "logistic", _table_of(simulators.one_score), {}, 20, _by_quadrature
    ),
    "logistic, a source too many, a covariate of no effect": Study(
        "logistic", _SCORES, _ALL | _ARM, 6, smaller={"sources": 1}
    ),
    "logistic, equal paces": Study(
        "logistic", partial(_SCORES, pace_std=0), _ALL | {"sources": 1}, 4, smaller={"sources": 0}
    ),
    "logistic, Laplace sources": Study(
        "logistic", _SCORES, _ALL | {"source_law": "laplace"}, 4, smaller={"sources": 1}
    ),
    "propagation, no source at all": Study(
        "propagation",
        partial(_SCORES, source_std=0),
        _ALL | {"sources": 1},
        4,
        smaller={"sources": 0},
    ),
    "Student noise": Study(
        "linear",
        partial(lines, noise="student"),
        _FREE | {"noise_law": "student"},
        4,
        smaller={"noise_law": None},
    ),
    "Student noise that is normal": Study(
        "linear", lines, _FREE | {"noise_law": "student"}, 4, smaller={"noise_law": None}
    ),
    "log-normal, censored": Study(
        "linear",
        lines,
        _FREE | _ARM | {"noise_law": "lognormal", "censor": "a=:14"},
        4,
        smaller=_NO_COVARIATES,
    ),
    "ordinal, equal slopes": Study(
        "linear",
        partial(graded, slope_std=0),
        _FREE | _ARM | {"noise_law": "ordinal"},
        4,
        smaller=_NO_COVARIATES,
    ),
    "an event": Study(
        "linear",
        partial(lines, hazard=0.4),
        _FREE | _DEATH | _ARM,
        4,
        smaller=_NO_COVARIATES,
        subjects=(40, 200),
    ),
    "an event of no association": Study(
        "linear", partial(lines, hazard=0.0), _FREE | _DEATH, 4, subjects=(40, 200)
    ),
    "two classes of lines": Study(
        "linear", partial(lines, class_gap=1.5), _FREE | {"classes": 2}, 4, smaller={"classes": 1}
    ),
    "a class of lines too many": Study(
        "linear",
        partial(lines, class_gap=1.5),
        _FREE | {"classes": 3},
        4,
        smaller={"classes": 2},
        subjects=_FEW,
    ),
    "two classes of scores": Study(
        "logistic",
        partial(_SCORES, class_gap=1.5),
        _ALL | {"classes": 2, "sources": 1},
        2,
        smaller={"classes": 1},
        subjects=_FEW,
    ),
    "a class of scores too many": Study(
        "logistic",
        _SCORES,
        {"features": "a", "classes": 2},
        2,
        smaller={"classes": 1},
        subjects=_FEW,
    ),
    "five noise laws at once": Study(
        "linear",
        _table_of(clinical.battery),
        clinical.BATTERY | {"sources": 1},
        1,
        smaller={"sources": 0},
        subjects=_FEW,
    ),
    "many scores": Study(
        "linear",
        _table_of(simulators.tract, 26),
        {"sources": 3},
        2,
        smaller={"sources": 2},
        subjects=_FEW,
    ),
    "tensors": Study(
        "spd",
        _table_of(simulators.tensors),
        {"metric": "log-euclidean", "sources": 2},
        2,
        smaller={"sources": 1},
        subjects=_FEW,
    ),
    "tensors, affine-invariant": Study(
        "spd",
        _table_of(simulators.tensors),
        {"metric": "affine-invariant", "sources": 1},
        1,
        subjects=(15, 25),
    ),
    "piecewise logistic": Study(
        "piecewise-logistic", _table_of(simulators.tumours, 0.2), {}, 2, subjects=_FEW
    ),
    "three straight pieces": Study(
        "piecewise",
        _table_of(simulators.three_pieces),
        {"pieces": 3, "curve": "linear"},
        1,
        subjects=(15, 25),
    ),
}
