"""Accuracy of default fits of the models of numbers. Name studies to run only those."""

import sys
from typing import Any

import numpy as np
import pandas as pd
import simulators as sim
from common import Checks, data_folder
from quadrature import Quadrature

import torchlong as tl

REAL: dict[str, tuple[str, str, dict[str, Any]]] = {
    "paquid": (
        "paquid.csv",
        "logistic",
        {
            "features": "MMSE,BVRT,IST,HIER",
            "range": {"MMSE": (30, 0), "BVRT": (15, 0), "IST": (40, 0), "HIER": (0, 3)},
        },
    ),
    "body-fat": ("fat.csv", "linear", {"features": "pbf"}),
    "colorectal": (
        "colorectalLongi.csv",
        "piecewise-logistic",
        {"features": "sld_backtransformed"},
    ),
    "rat-skulls": ("rats.csv", "shape", {"subject": "rat"}),
}


def fitted(checks: Checks, label: str, model: Any, data: Any, **options: Any) -> tl.Fit:
    fit = tl.fit(model, data, progress=False, **options)
    checks.at_least(f"{label}, converged ({len(fit.traces)} iterations)", fit.converged, 1)
    return fit


def one_score(checks: Checks) -> None:
    for seed in range(5):
        visits, _ = sim.one_score(seed)
        fit, exact = fitted(checks, f"one score {seed}", "logistic", visits), Quadrature(visits)
        lost = exact.maximum(sim.LOGISTIC) - exact.log_likelihood(fit.parameters)
        checks.at_most(f"one score {seed}, log-likelihood below the maximum", lost, 0.5)


def propagation(checks: Checks) -> None:
    # What the mean pace and the mean sources of 250 subjects leave uncertain, were they known.
    variances = (sim.DELAYS * sim.LOGISTIC["log_acceleration_std"]) ** 2
    errors = np.sqrt(
        (variances + ((sim.DELAY_SOURCES - sim.DELAY_SOURCES[:, :1]) ** 2).sum(0)) / 250
    )
    for seed in range(5):
        fit = fitted(
            checks, f"propagation {seed}", "propagation", sim.propagation(seed)[0], sources=2
        )
        delays = np.array(fit.parameters["delays"])
        print("delays:", delays.round(2), "standard errors:", errors.round(2))
        checks.at_least(
            f"propagation {seed}, order", all(delays.argsort() == sim.DELAYS.argsort()), 1
        )
        worst = np.abs((delays - sim.DELAYS)[1:] / errors[1:]).max()
        checks.at_most(f"propagation {seed}, largest error in standard errors", worst, 3)


def tensors(checks: Checks) -> None:
    for metric in ("affine-invariant", "log-euclidean"):
        for isotropic in (False, True):
            label = f"{metric}, {'isotropic' if isotropic else 'anisotropic'}"
            visits, truth = sim.tensors(0, isotropic=isotropic, metric=metric)
            fit = fitted(checks, label, "spd", visits, metric=metric)
            for name in truth:
                checks.at_least(f"{label}, {name}", fit.individuals[name].corr(truth[name]), 0.9)

    visits, truth = sim.broken_eigenvalues(0)
    fit = fitted(checks, "§5.3", "spd", visits, sources=1)
    pace, onset = np.exp(fit.individuals["log_acceleration"]), fit.individuals["onset"]
    stages = (pace * (truth["change"] - onset)).to_numpy()
    errors = min((np.abs(stages - stage) / pace for stage in stages), key=np.sum)  # §5.2
    best = fit.parameters["reference_time"] + stages[errors.argmin()]
    print(f"change point on the average trajectory: {best:.2f}")
    checks.at_most("§5.3, its distance from 50 years", abs(best - 50), 0.5)
    checks.at_least("§5.3, share within 2 years", (errors < 2).mean(), 0.6)
    checks.at_least("§5.3, share within 4 years", (errors < 4).mean(), 0.9)


def piecewise(checks: Checks) -> None:
    for kind, spread, limit in (("A", 0.1, 3), ("B", 0.5, 10)):
        for seed in range(3):
            label, (visits, truth) = f"type {kind} {seed}", sim.tumours(seed, spread)
            fit = fitted(checks, label, "piecewise-logistic", visits, margin=1)
            errors = [100 * abs(fit.parameters[k] / true - 1) for k, true in sim.PIECEWISE.items()]
            print("errors, %:", np.round(errors, 2), f"noise: {fit.parameters['noise_std']:.2f}")
            checks.at_most(f"{label}, largest error, %", max(errors), limit)
            own = 100 * (fit.individuals["rupture_time"] / truth["rupture_time"] - 1).abs().mean()
            checks.at_most(f"{label}, rupture times, %", own, 5)


def three_pieces(checks: Checks) -> None:
    visits, truth = sim.three_pieces(0)
    fit = fitted(checks, "three pieces", tl.PiecewiseModel(pieces=3, curve="linear"), visits)
    ages = np.linspace(0, 10, 101)
    true = np.stack([np.interp(ages, sim.KNOT_TIMES, values) for values in sim.KNOT_VALUES.T], 1)
    checks.at_most(
        "three pieces, largest error of the curve",
        np.abs(fit.average_curve(ages) - true).max().max(),
        0.4,
    )
    for name in truth:
        checks.at_least(f"three pieces, {name}", fit.individuals[name].corr(truth[name]), 0.95)


def many_scores(checks: Checks) -> None:
    """Over 40 cohorts of 40 scores. The rival regresses each score on age, within subjects."""
    covered, errors = {"velocity": [], "noise_std": []}, []
    for seed in range(100, 140):
        table, truth = sim.tract(seed, 40)
        found = tl.fit("linear", table, sources=3, progress=False).summary()
        for name, values in truth.items():
            own = found.filter(like=f"{name}[", axis=0)
            covered[name].append((own["lower"] < values) & (values < own["upper"]))
        within = (table - table.groupby("id").transform("mean")).drop(columns="id")
        slopes = within["age"] @ within.drop(columns="age") / (within["age"] @ within["age"])
        ours = found.filter(like="velocity[", axis=0)["estimate"].to_numpy()
        # Its slope is the mean subject's, whose pace exceeds the median by this factor.
        errors.append(np.array([ours, slopes / np.exp(0.4**2 / 2)]) / truth["velocity"] - 1)
    ours, theirs = np.sqrt(np.square(errors).mean((0, 2)))
    checks.at_most(f"velocity's relative error, beside the rival's {theirs:.3f}", ours, theirs)
    for name, hits in covered.items():
        checks.at_least(f"coverage of {name}", np.mean(hits), 0.92)


def real(checks: Checks) -> None:
    for name, (file, model, options) in REAL.items():
        table = pd.read_csv(data_folder(name) / file)
        if name == "rat-skulls":  # growth saturates
            table["day"] = np.log(table["day"])
        fits = [
            fitted(checks, f"{name} {seed}", model, table, seed=seed, **options) for seed in (0, 1)
        ]
        print(pd.concat([fit.summary() for fit in fits], axis=1).round(3).to_string())
        column = "rupture_time" if model == "piecewise-logistic" else "onset"
        first, second = (fit.individuals[column] for fit in fits)
        checks.at_least(f"{name}, two seeds' correlation of {column}", first.corr(second), 0.95)
        cohort = tl.read_cohort(
            table, **{k: v for k, v in options.items() if k in ("subject", "features")}
        )
        a, b = (fit.fitted.values for fit in fits)
        gap = np.sqrt(((a - b) ** 2).mean() / np.nanmean((a - cohort.values) ** 2))
        checks.at_most(f"{name}, two seeds' fitted values apart, over the residual", gap, 0.25)


def main() -> None:
    checks = Checks()
    for study in (one_score, propagation, tensors, piecewise, three_pieces, many_scores, real):
        if study.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            study(checks)
    checks.finish()


if __name__ == "__main__":
    main()
