"""Forecasts of real cohorts' last visits, with serial correlation and without.

The settings were chosen by forecasting the visits before the last, with the last ones left out.
"""

from typing import Any

import clinical
import numpy as np
import pandas as pd
from common import Checks, data_folder
from validate_atrophy import run
from volumetry import MixedModel

import torchlong as tl
from torchlong.inference.holdout import last_visits

LEASPY = 0.1606  # its RMSE on PAQUID, of scores scaled from 0 to 1
SPANS = {"MMSE": 30, "BVRT": 15, "IST": 40, "HIER": 3}
RANGES = ["MMSE=30:0", "BVRT=15:0", "IST=40:0", "HIER=0:3"]
PAQUID = {"noise_law": "HIER=ordinal", "censor": ["MMSE=0:30", "BVRT=0:15", "IST=0:40"]}
PBC = {"slopes": "free", "noise_law": "student", "event": "years,status2"}


def _held_out(model: str, cohort: tl.Cohort, **options: Any) -> tuple[tl.Fit, tl.Cohort, tl.Cohort]:
    past, future = map(cohort.select, last_visits(cohort))
    return tl.fit(model, past, progress=False, **options), past, future


def _scored(forecasts: pd.DataFrame, seen: pd.DataFrame, spans: Any = 1) -> tuple[float, float]:
    """The RMSE, and the intervals' coverage."""
    mean, lower, upper = (forecasts[seen.columns + x].to_numpy() for x in ("", "_lower", "_upper"))
    values = seen.to_numpy()
    covered = ((lower <= values) & (values <= upper))[np.isfinite(values)]
    return float(np.sqrt(np.nanmean(((mean - values) / spans) ** 2))), float(covered.mean())


def paquid(checks: Checks) -> None:
    cohort = tl.read_cohort(data_folder("paquid") / "paquid.csv", time="age", features=[*SPANS])
    for name, options in (("Gaussian noise", {}), ("ceilings and levels", PAQUID)):
        fit, past, future = _held_out("logistic", cohort, range=RANGES, **options)
        seen = future.to_frame()[[*SPANS]]
        error, coverage = _scored(fit.predict(past, future), seen, [*SPANS.values()])
        print(f"PAQUID with {name}: RMSE {error:.4f}, coverage {coverage:.3f}")
    checks.at_most("PAQUID, RMSE", error, LEASPY)
    checks.at_least("PAQUID, coverage", coverage, 0.92)


def pbc(checks: Checks) -> None:
    path, features = data_folder("pbc") / "pbc.csv", ["log_bilirubin", "albumin"]
    fit, past, future = _held_out(
        "linear", tl.read_cohort(path, time="year", features=features), **PBC
    )
    forecasts, seen = fit.predict(past, future), future.to_frame()
    died = (seen["status2"] == 1).to_numpy()
    for name in features:
        # The rival starts its search from the scale of voxel counts.
        renamed = {"id": "subject", "age": "age_at_entry", "year": "age"}
        rival = MixedModel(
            past.to_frame().rename(columns=renamed).assign(voxels=100 * past.numbers[name])
        )
        theirs = rival.forecast(seen.rename(columns=renamed)) / 100
        theirs = theirs.rename(columns=lambda x, name=name: x.replace("volume", name))
        for label, table in (("linear mixed model", theirs), ("torchlong", forecasts)):
            error, coverage = _scored(table, seen[[name]])
            of_dead = _scored(table[died], seen.loc[died, [name]])[1]
            print(f"{name}, {label}: RMSE {error:.4f}, covered {coverage:.3f}, dead {of_dead:.3f}")
        checks.at_most(f"pbc, {name}, RMSE", error, _scored(theirs, seen[[name]])[0])
        checks.at_least(f"pbc, {name}, coverage", coverage, 0.92)


def serial(checks: Checks) -> None:
    """The rival has independent noise. Last visits are often a patient's worst, so those before
    them are forecast too.
    """
    tumours = pd.read_csv(data_folder("colorectal") / "colorectalLongi.csv")
    free = {"slopes": "free"}
    studies: dict[str, tuple[str, tl.Cohort, dict[str, Any]]] = {
        "pbc, log bilirubin": (
            "linear",
            tl.read_cohort(data_folder("pbc") / "pbc.csv", time="year", features="log_bilirubin"),
            PBC,
        ),
        "colorectal": ("linear", tl.read_cohort(tumours, time="year", features="tumor.size"), free),
        "body fat": (
            "linear",
            tl.read_cohort(data_folder("body-fat") / "fat.csv", features="pbf"),
            free,
        ),
    }
    for seed in range(2):
        cohort = tl.read_cohort(clinical.trial(seed, 300)[0], features="score")
        studies[f"a right model, {seed}"] = "linear", cohort, free | {"covariates": "arm"}
    for name, (model, cohort, options) in studies.items():
        earlier = cohort.select(last_visits(cohort)[0])
        for which, visits in (("last", cohort), ("last but one", earlier)):
            found = []
            for choice in (None, "off"):
                fit, past, future = _held_out(model, visits, serial=choice, **options)
                found.append(_scored(fit.predict(past, future), pd.DataFrame(future.numbers)))
            (error, covered), (plain, plain_covered) = found
            label = f"{name}, {which}: RMSE {error:.4f} over {plain:.4f}"
            checks.at_most(label, error / plain, 1.01)
            checks.at_least(f"  coverage, against {plain_covered:.3f}", covered, 0.92)


if __name__ == "__main__":
    run({"paquid": paquid, "pbc": pbc, "serial": serial})
