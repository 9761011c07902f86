"""Cohorts as registries and trials gather them, simulated with nothing of the model's code."""

import numpy as np
import pandas as pd

_AGES = np.arange(65, 95, 0.02)


def _lives(random: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each one's level at 75, their slope, and their age at death. The hazard acts from 65 on."""
    level, slope = random.normal(0, 1, count), random.normal(0.1, 0.04, count)
    hazards = 0.05 * (_AGES / 75) ** 6 * np.exp(level[:, None] + slope[:, None] * (_AGES - 75))
    passed = (0.02 * hazards).cumsum(1) > random.exponential(size=count)[:, None]
    death = _AGES[passed.argmax(1)] + random.uniform(0, 0.02, count)
    return level, slope, np.where(passed.any(1), death, np.inf)


def survivors(seed: int, subjects: int = 300) -> pd.DataFrame:
    """Only those who are alive at an age from 65 to 85 enter. The mean at 75 is truly 0."""
    random = np.random.default_rng(seed)
    level, slope, death = _lives(random, 4 * subjects)
    entry, rows = random.uniform(65, 85, len(death)), []
    for who in np.flatnonzero(death > entry)[:subjects]:
        end = min(death[who], entry[who] + 8)
        for age in np.arange(entry[who], end, 1.5):
            score = level[who] + slope[who] * (age - 75) + 0.3 * random.normal()
            rows.append((who, age, score, end, int(death[who] == end)))
    return pd.DataFrame(rows, columns=["id", "age", "y", "end", "died"])


def sites(seed: int, count: int = 16, spread: float = 1.0, size: float = 12) -> pd.DataFrame:
    """Sites of unequal size, each in one ``arm``, with their own level and slope.

    Neither ``arm`` nor the subjects' own ``dose``, of three levels, has any effect. The mean slope
    is -0.5.
    """
    random = np.random.default_rng(seed)
    site = np.arange(count).repeat(2 + random.poisson(random.gamma(4, (size - 2) / 4, count)))
    of_sites = spread * random.normal(0, [0.7, 0.2], (count, 2))[site]
    level, slope = (of_sites + random.normal([10, -0.5], [1, 0.3], (len(site), 2))).T
    who, turn = np.divmod(np.arange(4 * len(site)), 4)
    year = turn + random.uniform(0, 0.3, len(who))
    columns = {
        "id": who,
        "year": year,
        "site": site[who],
        "arm": np.array(["A", "B"])[site % 2][who],
    }
    columns["dose"] = random.choice(["high", "low", "zero"], len(site))[who]
    return pd.DataFrame(
        columns | {"y": level[who] + slope[who] * year + random.normal(0, 0.4, len(who))}
    )


def rival_causes(seed: int, subjects: int = 400) -> pd.DataFrame:
    """The log hazard of ``death`` rises by 0.8 with the level, and that of ``cure`` falls by 2
    with the slope. Death's baseline has a hump at two years, which no Weibull hazard has.
    """
    random, grid = np.random.default_rng(seed), np.arange(0.01, 8, 0.02)
    level, slope = random.normal([[0], [0.2]], [[1], [0.3]], (2, subjects))
    hump = 0.02 + 0.12 * np.exp(-2 * np.log(grid / 2) ** 2)
    hazards = hump * np.exp(0.8 * (level[:, None] + slope[:, None] * grid))
    times = []
    for rates in (hazards, 0.08 * np.exp(-2 * slope)[:, None] + 0 * grid):
        passed = (0.02 * rates).cumsum(1) > random.exponential(size=subjects)[:, None]
        when = grid[passed.argmax(1)] + random.uniform(-0.01, 0.01, subjects)
        times.append(np.where(passed.any(1), when, np.inf))
    times.append(random.uniform(5, 8, subjects))
    end, status = np.min(times, 0), np.array(["death", "cure", "ongoing"])[np.argmin(times, 0)]
    who, turn = np.divmod(np.arange(12 * subjects), 12)
    table = pd.DataFrame({"id": who, "year": 0.6 * turn, "end": end[who], "status": status[who]})
    noise = random.normal(0, 0.25, len(who))
    return table.assign(y=level[who] + slope[who] * table["year"] + noise).query("year < end")


def lasting(seed: int, subjects: int = 120, span: float = 1.5, share: float = 0.8) -> pd.DataFrame:
    """Lines with noise of standard deviation 1, of which a ``share`` lasts for about a ``span``."""
    random, tables = np.random.default_rng(seed), []
    for who in range(subjects):
        year = np.sort(random.uniform(0, 8, 12))
        covariance = share * np.exp(-abs(year - year[:, None]) / span) + (1 - share) * np.eye(12)
        line = random.normal(10, 1.5) + random.normal(-0.5, 0.3) * year
        tables.append(
            pd.DataFrame(
                {"id": who, "year": year, "y": random.multivariate_normal(line, covariance)}
            )
        )
    return pd.concat(tables, ignore_index=True)


def wandering(seed: int, subjects: int = 250) -> pd.DataFrame:
    """Each one's true level wanders about their line, and the log hazard rises by 0.8 with it."""
    random, grid = np.random.default_rng(seed), np.arange(0, 8, 0.02)
    levels = random.normal(0, 0.8, (subjects, len(grid)))
    for k in range(1, len(grid)):
        levels[:, k] = np.exp(-0.005) * levels[:, k - 1] + np.sqrt(1 - np.exp(-0.01)) * levels[:, k]
    levels += random.normal(0, 0.5, (subjects, 1)) + random.normal(0.1, 0.1, (subjects, 1)) * grid
    passed = (0.002 * np.exp(0.8 * levels)).cumsum(1) > random.exponential(size=(subjects, 1))
    end = np.where(passed.any(1), grid[passed.argmax(1)] + 0.01, 8)
    who, turn = np.divmod(np.arange(16 * subjects), 16)
    table = pd.DataFrame({"id": who, "year": turn / 2, "end": end[who], "died": 1 * (end < 8)[who]})
    return table.assign(y=random.normal(levels[who, 25 * turn], 0.2)).query("year < end")
