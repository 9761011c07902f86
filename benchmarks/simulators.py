"""Cohorts written straight from the papers' formulas, with none of torchlong's code.

Each function gives a table of visits and a table of the true individual effects.
"""

import numpy as np
import pandas as pd
from scipy.linalg import expm, logm, sqrtm
from scipy.special import expit, logit

Simulated = tuple[pd.DataFrame, pd.DataFrame]

LOGISTIC = {
    "position": 0.3,
    "velocity": 0.04,
    "reference_time": 72.0,
    "time_shift_std": 5.0,
    "log_acceleration_std": 0.5,
    "noise_std": 0.04,
}
DELAYS = np.array([0.0, -15, -13, -5])
# Space shifts of the propagation model, in years. Rows sum to zero, which is orthogonality.
DELAY_SOURCES = np.array([[3.0, -2, -2, 1], [0, 2, -2, 0]])
PIECEWISE = {
    "initial_value": 200.0,
    "escape_value": 60.0,
    "final_value": 250.0,
    "rupture_time": 300.0,
    "final_time": 900.0,
}
TENSOR_COLUMNS = ["xx", "xy", "xz", "yy", "yz", "zz"]


def table(
    subject: np.ndarray, times: np.ndarray, values: np.ndarray, names: list[str]
) -> pd.DataFrame:
    visits = pd.DataFrame({"subject": [f"s{i:05d}" for i in subject], "time": times})
    return visits.join(pd.DataFrame(values.reshape(len(times), -1), columns=names))


def follow_up(
    random: np.random.Generator,
    n: int,
    shift: float,
    pace: float,
    gap: float = 1.5,
    ages: float = 5.0,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, pd.DataFrame]:
    """Three to seven visits each, about age 72: subjects, ages, warped times from 72, effects."""
    counts = random.integers(3, 8, n)
    subject = np.repeat(np.arange(n), counts)
    steps = np.concatenate([np.arange(count) - (count - 1) / 2 for count in counts])
    times = random.normal(72, ages, n)[subject] + gap * (
        steps + random.uniform(-0.2, 0.2, len(steps))
    )
    shifts, paces = random.normal(0, [[shift], [pace]], (2, n))
    warped = np.exp(paces[subject]) * (times - 72 - shifts[subject])
    return subject, times, warped, pd.DataFrame({"time_shift": shifts, "log_acceleration": paces})


def one_score(seed: int, n: int = 250) -> Simulated:
    """Schiratti 2017, eq. 7. The noise carries some values past 0 and 1."""
    random, (p, v, _, shift, pace, noise) = np.random.default_rng(seed), LOGISTIC.values()
    subject, times, warped, truth = follow_up(random, n, shift, pace)
    clean = 1 / (1 + (1 / p - 1) * np.exp(-v * warped / (p * (1 - p))))
    return table(subject, times, random.normal(clean, noise), ["score"]), truth


def propagation(seed: int, n: int = 250) -> Simulated:
    """Schiratti 2017, lemma 2, with the delays of its §5.4 and a tenth of the cells missing."""
    random, (p, v, _, shift, pace, noise) = np.random.default_rng(seed), LOGISTIC.values()
    subject, times, warped, truth = follow_up(random, n, shift, pace)
    shifts = random.standard_normal((n, 2)) @ DELAY_SOURCES
    clean = expit(logit(p) + v / (p * (1 - p)) * (warped[:, None] + DELAYS + shifts[subject]))
    values = np.where(random.random(clean.shape) < 0.1, np.nan, random.normal(clean, noise))
    return table(subject, times, values, ["memory", "language", "praxis", "concentration"]), truth


COVARIATE_EFFECTS = {
    "time_shift[carrier=yes]": -2.0,
    "log_acceleration[carrier=yes]": 0.25,
    "time_shift[schooling]": 0.4,
    "log_acceleration[schooling]": 0.0,
}
TWO_SCORES = {
    "position": np.array([0.3, 0.5]),
    "velocity": np.array([0.04, 0.03]),
    "noise_std": np.array([0.04, 0.06]),
}
SOURCE_EFFECT = 0.5  # of being a carrier


def tract(seed: int, count: int, n: int = 100) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """Measurements at so many places along a tract, at two to five visits, and their true values.

    Three smooth patterns tell subjects apart, and are orthogonal to the change.
    """
    random, places = np.random.default_rng(seed), np.linspace(0, 1, count)
    velocity, noise = -0.004 * (1 + 0.5 * np.sin(6 * places)), 0.012 + 0.006 * places
    patterns = 0.03 * np.cos(np.pi * np.arange(1, 4)[:, None] * places)
    patterns -= np.outer(patterns @ velocity, velocity) / (velocity @ velocity)
    who = np.repeat(np.arange(n), random.integers(2, 6, n))
    since = pd.Series(random.uniform(0.4, 1.4, len(who))).groupby(who).cumsum().to_numpy()
    age = random.uniform(30, 55, n)[who] + since
    stage = random.lognormal(0, 0.4, n)[who] * (age - random.normal(45, 4, n)[who])
    values = 0.5 + 0.07 * np.cos(9 * places) + np.outer(stage, velocity)
    values += random.normal(size=(n, 3))[who] @ patterns + random.normal(0, noise, values.shape)
    scores = pd.DataFrame(values.round(4), columns=[f"fa_{k + 1}" for k in range(count)])
    visits = pd.DataFrame({"id": who, "age": age}).join(scores)
    return visits, {"velocity": velocity, "noise_std": noise}


def with_covariates(seed: int, n: int = 150) -> Simulated:
    """Two logistic scores and one source. The covariates act from the cohort's own mean."""
    random, (p, v, noise) = np.random.default_rng(seed), TWO_SCORES.values()
    subject, times, _, truth = follow_up(
        random, n, LOGISTIC["time_shift_std"], LOGISTIC["log_acceleration_std"]
    )
    carrier, schooling = random.random(n) < 0.4, random.normal(12, 3, n).round()
    design = np.c_[carrier, schooling] - [carrier.mean(), schooling.mean()]
    truth += design @ np.reshape(list(COVARIATE_EFFECTS.values()), (2, 2))
    truth["source_1"] = random.standard_normal(n) + SOURCE_EFFECT * design[:, 0]
    shift, pace, source = truth.to_numpy()[subject].T
    rates = v / (p * (1 - p))
    across = 0.5 * np.array([rates[1], -rates[0]]) / np.linalg.norm(rates)
    clean = expit(
        logit(p) + np.outer(np.exp(pace) * (times - 72 - shift), rates) + np.outer(source, across)
    )
    visits = table(subject, times, random.normal(clean, noise), ["memory", "mood"])
    return visits.assign(
        carrier=np.where(carrier, "yes", "no")[subject], schooling=schooling[subject]
    ), truth


def tensors(
    seed: int, n: int = 100, isotropic: bool = False, metric: str = "affine-invariant"
) -> Simulated:
    """Schiratti 2017, eqs. 13 to 15, with one source, in mm²/s.

    If ``isotropic``, the average tensor is a sphere at every age, and so is each tensor of every
    other subject, exactly.
    """
    random = np.random.default_rng(seed)
    subject, times, warped, truth = follow_up(random, n, 3.0, 0.3, ages=3.0)
    point, velocity = np.eye(3), -0.04 * np.eye(3)
    if not isotropic:
        point = np.array([[1.7, 0.2, 0.1], [0.2, 0.6, 0.05], [0.1, 0.05, 0.4]])
        velocity = np.array([[-0.08, -0.01, 0], [-0.01, 0.015, 0], [0, 0, 0.012]])
    inverse, column = (
        np.linalg.inv(point),
        np.array([[0.05, 0.06, 0], [0.06, -0.03, 0.02], [0, 0.02, -0.02]]),
    )
    weight = inverse if metric == "affine-invariant" else np.eye(3)
    along = np.trace(weight @ column @ weight @ velocity) / np.trace(
        weight @ velocity @ weight @ velocity
    )
    sources = random.standard_normal(n) * (np.arange(n) % 2 if isotropic else 1)

    rows = []
    for t, source in zip(warped, sources[subject], strict=True):
        shift = source * (column - along * velocity)
        if metric == "affine-invariant":
            half = expm(t / 2 * velocity @ inverse)
            root = sqrtm(half @ point @ half.T).real
            whitened = np.linalg.solve(root, np.linalg.solve(root, half @ shift @ half.T).T)
            clean = root @ expm(whitened) @ root
        else:
            clean = expm(logm(point).real + t * velocity + shift)
        noise = random.normal(0, 0.01, (3, 3))
        noise = noise[0, 0] * np.eye(3) if source == 0 else (noise + noise.T) / 2
        rows.append(1e-3 * (clean + noise)[np.triu_indices(3)])
    return table(subject, times, np.array(rows), TENSOR_COLUMNS), truth


def broken_eigenvalues(seed: int, n: int = 100) -> Simulated:
    """Schiratti 2017, §5.3: not from the model. Eigenvalues fall faster after an age near 50."""
    random = np.random.default_rng(seed)
    subject, times, _, _ = follow_up(random, n, 1.0, 1.0, gap=3.0, ages=2.0)
    times, change = times - 20, random.normal(50, 2, n)
    since, factors = (times - change[subject])[:, None], random.normal(1, 0.1, (n, 3))[subject]
    slopes = np.where(since < 0, [-0.5, -0.4, -0.3], [-0.9, -0.7, -0.55]) * factors
    spectra = np.maximum([16, 13, 11] + slopes * since, 0.5)
    axes = np.linalg.qr(np.array([[1.0, 1, 0], [1, -1, 1], [1, 0, -1]]))[0]
    matrices = axes * spectra[:, None] @ axes.T + random.normal(0, 0.1, (len(times), 3, 3))
    values = matrices[:, *np.triu_indices(3)]
    return table(subject, times, values, TENSOR_COLUMNS), pd.DataFrame({"change": change})


def tumours(seed: int, spread: float, n: int = 250, noise: float = 2.0) -> Simulated:
    """Chevallier 2019, §4.2, with ν = 1. ``spread`` is that of log-paces and log-amplitudes."""
    random, (first, escape, final, rupture, end) = np.random.default_rng(seed), PIECEWISE.values()
    deviations = np.array([spread, spread, 15, spread, spread, 10])
    correlation = np.eye(6)
    correlation[0, 1] = correlation[1, 0] = 0.4
    effects = random.multivariate_normal(np.zeros(6), correlation, n) * deviations
    counts = random.integers(12, 19, n)
    subject = np.repeat(np.arange(n), counts)
    times = np.concatenate(
        [(np.arange(k) + random.uniform(0, 0.8, k)) * end / (k - 1) for k in counts]
    )

    xi1, xi2, tau, rho1, rho2, delta = effects[subject].T
    own = tau + rupture / np.exp(xi1)
    warp1, warp2 = np.exp(xi1) * (times - tau), np.exp(xi2) * (times - own) + rupture
    # From the four boundary conditions.
    b, a = -np.log(first - escape - 1), 2 * np.log(first - escape - 1) / rupture
    c = 2 * np.log(final - escape - 1) / (end - rupture)
    d = -np.log(final - escape - 1) - c * rupture
    response = escape + (first - escape) * expit(-(a * warp1 + b))
    regrowth = escape + (final - escape) * expit(c * warp2 + d)
    above = np.where(
        times <= own, np.exp(rho1) * (response - escape - 1), np.exp(rho2) * (regrowth - escape - 1)
    )
    truth = pd.DataFrame({"rupture_time": effects[:, 2] + rupture / np.exp(effects[:, 0])})
    return table(subject, times, random.normal(above + escape + 1 + delta, noise), ["size"]), truth


KNOT_TIMES, KNOT_VALUES = np.array([0.0, 3, 7, 10]), np.array([[10.0, 0], [4, 2], [8, 7], [5, 8]])


def three_pieces(seed: int, n: int = 100) -> Simulated:
    """Broken lines in the plane, by interpolation between each subject's own knots."""
    random = np.random.default_rng(seed)
    subject, times = np.repeat(np.arange(n), 14), random.uniform(0.5, 1, (n, 14)).cumsum(1) - 0.4
    rows, ruptures = [], []
    for own in times:
        durations = np.diff(KNOT_TIMES) / np.exp(random.normal(0, 0.15, 3))
        ends = np.append(0, durations.cumsum()) + random.normal(0, 0.2)
        rises = np.diff(KNOT_VALUES, axis=0) * np.exp(random.normal(0, 0.2, (3, 1)))
        knots = (
            np.vstack([[0, 0], rises.cumsum(0)])
            - rises[0]
            + KNOT_VALUES[1]
            + random.normal(0, 0.5, 2)
        )
        piece = np.searchsorted(ends[1:3], own)
        rows.append(knots[piece] + ((own - ends[piece]) / durations[piece])[:, None] * rises[piece])
        ruptures.append(ends[1:3])
    truth = pd.DataFrame(ruptures, columns=["rupture_time_1", "rupture_time_2"])
    return table(
        subject, times.ravel(), random.normal(np.concatenate(rows), 0.1), ["a", "b"]
    ), truth
