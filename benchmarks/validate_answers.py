"""Forecasts of held-out visits, the alignment of events, personalisation, and the likelihood."""

import warnings

import numpy as np
import pandas as pd
import simulators as sim
import synthetic
from common import Checks, data_folder
from quadrature import Quadrature
from speed_curves import tables

import torchlong as tl
from torchlong.inference.results import Data, Record
from torchlong.shapes.results import ShapeResult

# Bône 2018, table 2: by the number of visits, mean errors in per cent of the deviations.
TABLE_2 = {5: (3.34, 37.0, 5.45), 7: (2.98, 16.2, 3.86), 9: (2.38, 11.9, 3.28)}


def held_out(name: str, model: object, cohort: tl.Cohort, seed: int = 0) -> pd.Series:
    found = tl.validate(model, cohort, seed=seed, progress=False)
    print(f"{name}: {found.fit.verdict}\n{found}")
    return found.errors.iloc[-1]


def forecasts(checks: Checks) -> None:
    for (name, table), target in zip(tables().items(), (0.1606, 0.0905), strict=True):
        for seed in range(3):
            found = held_out(name, tl.LogisticModel(sources=2), tl.read_cohort(table), seed)
            checks.at_most(f"{name}, seed {seed}, RMSE", found["rmse"], target)
    model = tl.ShapeModel(distance="current", distance_width=5, deformation_width=10)
    found = held_out("hippocampi", model, tl.read_cohort(data_folder("hippocampi") / "visits.csv"))
    checks.at_most(
        "hippocampi, squared error over the previous mesh's",
        (found["rmse"] / found["carried_forward"]) ** 2,
        0.9,
    )


def events(checks: Checks) -> None:
    fit = tl.fit(tl.LogisticModel(sources=2), tables()["paquid"], progress=False)
    print(found := fit.align_event("agedem", data_folder("paquid") / "paquid.csv", where="dem"))
    checks.at_most("age at dementia", found.median_error, 2.44)
    girls = data_folder("body-fat") / "fat.csv"
    for model in (
        tl.LogisticModel(range="pbf=0:100"),
        tl.PiecewiseModel(curve="linear", start_time=8),
    ):
        fit = tl.fit(model, girls, progress=False)
        print(
            f"{model.name}, BIC {fit.criteria()['bic']:.0f}:",
            found := fit.align_event("agemen", girls),
        )
    checks.at_most("age at menarche", found.median_error, 1)


def true_model(simulated: synthetic.Simulated) -> tl.Fit:
    """The outlines have no noise, so it takes about as much as their resampling makes."""
    cohort, trajectory = simulated.cohort, simulated.trajectory
    parameters = {
        "reference_time": 70.0,
        "time_shift_std": 1.0,
        "log_acceleration_std": 0.1,
        "noise_std": 0.002,
    }
    visits = pd.DataFrame({"subject": cohort.subjects, "time": cohort.times})
    settings = {"align": "none", "decimate": None, "objects": ["mesh"], "anatomy": "sources"}
    result = ShapeResult(
        name="shape",
        shapes=trajectory,
        parameters=parameters,
        individuals=simulated.individuals,
        data=Data(cohort.columns, visits),
        record=Record(settings, pd.DataFrame(), {}),
    )
    return tl.Fit(result)


def personalisation(checks: Checks) -> None:
    """Under the true model, as in the paper."""
    for visits, targets in TABLE_2.items():
        simulated = synthetic.outlines(visits=visits)
        found, truth = true_model(simulated).personalize(simulated.cohort), simulated.individuals
        gaps = 100 * (found.set_index("subject") - truth.set_index("subject")).abs().mean()
        values = (
            gaps.filter(like="source").mean(),
            gaps["log_acceleration"] / 0.1,
            gaps["time_shift"],
        )
        for name, value, target in zip(
            ("sources", "accelerations", "time shifts"), values, targets, strict=True
        ):
            checks.at_most(f"{visits} visits, {name}, %", value, target)


def likelihood(checks: Checks) -> None:
    for seed in range(5):
        visits = sim.one_score(seed)[0]
        fit = tl.fit("logistic", visits, progress=False)
        gap = np.abs(fit.log_likelihood - Quadrature(visits).log_likelihood(fit.parameters))
        checks.at_most(
            f"log-likelihood, ± {fit.criteria()['monte_carlo_error']:.2f}, off by", gap, 1
        )


def main() -> None:
    warnings.simplefilter("ignore", tl.DataWarning)
    checks = Checks()
    for study in (personalisation, forecasts, events, likelihood):
        study(checks)
    checks.finish()


if __name__ == "__main__":
    main()
