"""Simulated clinical tables, in numpy alone: they share no code with the package.

Each gives a table, and the truth by the names of a fit's summary.
"""

import numpy as np
import pandas as pd
from scipy import special

Simulated = tuple[pd.DataFrame, dict[str, float]]


def _visits(random: np.random.Generator, subjects: int, visits: int, ages: bool) -> pd.DataFrame:
    """About yearly, from 0 or from an age of 62 to 74."""
    who, turn = np.divmod(np.arange(subjects * visits), visits)
    times = turn + (turn > 0) * random.uniform(-0.2, 0.2, len(who))
    times = times + ages * random.uniform(62, 74, subjects)[who]
    return pd.DataFrame({"subject": who, "time": times})


def _stages(random: np.random.Generator, table: pd.DataFrame, pace_std: float = 0.3) -> np.ndarray:
    """Years since an onset at 70 ± 3, times a log-normal pace."""
    who = table["subject"].to_numpy()
    onsets, paces = random.normal([70, 0], [3, pace_std], (who.max() + 1, 2)).T
    return np.exp(paces[who]) * (table["time"].to_numpy() - onsets[who])


def trial(seed: int, subjects: int = 120) -> Simulated:
    """The placebo arm worsens by 1.5 a year, and the treated arm improves by 1."""
    random = np.random.default_rng(seed)
    table = _visits(random, subjects, 5, ages=False)
    who, treated = table["subject"], np.arange(subjects) % 2
    levels, slopes = random.normal(20, 4, subjects), random.normal(1.5 - 2.5 * treated, 0.5)
    score = levels[who] + slopes[who] * table["time"] + random.normal(0, 1, len(who))
    table = table.assign(arm=np.where(treated[who], "treated", "placebo"), score=score)
    return table, {"slope[score]": 1.5, "slope_shift[arm=treated]": -2.5, "noise_std": 1.0}


def ceiling(seed: int, subjects: int = 300, share: float = 0.3) -> Simulated:
    """A line of slope 2, of which that share lies at the ``limit`` or above."""
    random = np.random.default_rng(seed)
    table = _visits(random, subjects, 6, ages=True)
    score = 20 + 2 * _stages(random, table) + random.normal(0, 1.5, len(table))
    limit = float(np.quantile(score, 1 - share).round(1))
    truth = {"velocity[score]": 2.0, "noise_std": 1.5, "limit": limit}
    return table.assign(score=score.clip(max=limit)), truth


def _with_deaths(
    random: np.random.Generator, table: pd.DataFrame, grid: np.ndarray, rates: np.ndarray
) -> pd.DataFrame:
    """A coin is tossed in each short step of ``grid (subjects, steps)``. Visits end with death."""
    died = random.random(rates.shape) < -np.expm1(-rates * np.gradient(grid, axis=1))
    ends = np.where(died.any(1), np.where(died, grid, np.inf).min(1), grid[:, -1])
    table = table.assign(end=ends[table["subject"]], died=died.any(1)[table["subject"]].astype(int))
    return table[table["time"] <= table["end"]].reset_index(drop=True)


def dropout(seed: int, subjects: int = 400, truncated: bool = False) -> Simulated:
    """The hazard rises with the true level, and by Gompertz's law with age, which no Weibull does.

    Subjects enter between 62 and 74. If ``truncated``, they were at risk before that too, and
    those who died first are never seen.
    """
    random = np.random.default_rng(seed)
    table = _visits(random, subjects, 7, ages=True)
    who, entries = table["subject"].to_numpy(), table.groupby("subject")["time"].min().to_numpy()
    onsets, paces = random.normal([70, 0], [3, 0.5], (subjects, 2)).T

    def level(rows: np.ndarray, ages: np.ndarray) -> np.ndarray:
        return 10 + np.exp(paces[rows]) * (ages - onsets[rows])

    table["score"] = level(who, table["time"].to_numpy()) + random.normal(0, 2.5, len(who))
    grid = np.linspace(entries - 12 * truncated, entries + 6.5, 2000, axis=1)
    logs = -2.2 + 0.03 * (grid - 70) + 0.4 * (level(np.arange(subjects)[:, None], grid) - 10)
    truth = {"velocity[score]": 1.0, "association[score]": 0.4}
    return _with_deaths(random, table, grid, np.exp(logs)), truth


def registry(seed: int, subjects: int = 150) -> Simulated:
    """Lines that depend on two covariates and their product, a practice effect, and deaths."""
    random = np.random.default_rng(seed)
    table = _visits(random, subjects, 6, ages=False)
    who, times = table["subject"].to_numpy(), table["time"].to_numpy()
    male, dose = np.arange(subjects) % 2, random.normal(0, 1, subjects)
    levels, slopes = random.multivariate_normal([5, 0.5], [[4, 0.3], [0.3, 0.25]], subjects).T
    levels, slopes = levels + male, slopes - 0.2 * dose + 0.3 * male * dose
    practised = (times > 0).astype(int)
    score = levels[who] + slopes[who] * times - 0.6 * practised + random.normal(0, 0.8, len(who))
    table = table.assign(male=male[who], dose=dose[who], practised=practised, score=score)
    grid = np.tile(np.linspace(0.001, 6, 2000), (subjects, 1))
    current = levels[:, None] + slopes[:, None] * grid
    rates = 0.06 * grid**0.3 * np.exp(0.35 * (current - 6) + 0.4 * male[:, None])
    truth = {"intercept[score]": 5.0, "slope[score]": 0.5, "slope_correlation": 0.3}
    truth |= {"intercept_shift_std": 2.0, "slope_shift_std": 0.5, "noise_std": 0.8}
    truth |= {
        "intercept_shift[male]": 1.0,
        "slope_shift[dose]": -0.2,
        "slope_shift[male:dose]": 0.3,
    }
    truth |= {"visit_effect[practised][score]": -0.6, "association[score]": 0.35}
    truth |= {"hazard_shape": 1.3, "log_hazard_ratio[male]": 0.4}
    return _with_deaths(random, table, grid, rates), truth


def battery(seed: int, subjects: int = 120) -> Simulated:
    """One stage, seen through five features that each have another law."""
    random = np.random.default_rng(seed)
    table = _visits(random, subjects, 5, ages=True)
    stages, count = _stages(random, table), len(table)
    grade = 1.5 + 0.2 * stages + random.logistic(0, 0.3, count)
    table = table.assign(
        heavy=stages + 1.2 * random.standard_t(4, count),
        skewed=np.exp(1 + 0.1 * stages + random.normal(0, 0.25, count)),
        capped=(24 - 0.8 * stages + random.normal(0, 1.5, count)).clip(max=27),
        grade=np.digitize(grade, [0.5, 1.3, 2.5]),
        sign=(random.random(count) < special.expit(0.4 * stages)).astype(int),
    )
    truth = {"velocity[heavy]": 1.0, "noise_std[heavy]": 1.2, "noise_df[heavy]": 4.0}
    truth |= {"velocity[skewed]": 0.1, "noise_std[skewed]": 0.25}
    truth |= {"velocity[capped]": -0.8, "noise_std[capped]": 1.5}
    truth |= {"velocity[grade]": 0.2, "noise_std[grade]": 0.3 * np.pi / 3**0.5}
    return table, truth | {"threshold[grade=2]": 1.3, "velocity[sign]": 0.4}


BATTERY = {
    "features": "heavy,skewed,capped,grade,sign",
    "noise_law": "heavy=student,skewed=lognormal,grade=ordinal,sign=ordinal",
    "censor": "capped=:27",
}


def orders(seed: int, subjects: int = 300, share: float = 0.5) -> tuple[pd.DataFrame, np.ndarray]:
    """Three scores rise along Gompertz curves, in one order or, for that share, in the reverse.

    Also gives who has the reverse. Each subject's lags vary too.
    """
    random = np.random.default_rng(seed)
    table = _visits(random, subjects, 5, ages=True)
    who, reverse = table["subject"].to_numpy(), random.random(subjects) < share
    lags = np.outer(1 - 2 * reverse, [-3.0, 0, 3]) + random.normal(0, 1, (subjects, 3))
    curves = np.exp(-np.log(2) * np.exp(-0.15 * (_stages(random, table)[:, None] - lags[who])))
    table[["memory", "language", "motor"]] = curves + random.normal(0, 0.05, curves.shape)
    return table, reverse


def subgroups(seed: int, subjects: int = 150) -> Simulated:
    """Seven in ten stay nearly level, and the others start higher and rise."""
    random = np.random.default_rng(seed)
    table = _visits(random, subjects, 5, ages=False)
    who, rising = table["subject"].to_numpy(), random.random(subjects) < 0.3
    levels, slopes = random.normal(10 + 2 * rising, 2), random.normal(0.1 + 1.4 * rising, 0.3)
    table["score"] = levels[who] + slopes[who] * table["time"] + random.normal(0, 0.8, len(who))
    truth = {"share[class=2]": 0.3, "position[class=1][score]": 10, "position[class=2][score]": 12}
    return table, truth | {"velocity[class=1][score]": 0.1, "velocity[class=2][score]": 1.5}
