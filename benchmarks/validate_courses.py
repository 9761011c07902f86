"""The default shape model beside volumetry, on hippocampi whose change is not steady.

Name some studies to run only those, as in: python benchmarks/validate_courses.py growth scanner
"""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import courses
import numpy as np
import pandas as pd
import synthetic
from common import Checks, data_folder
from validate_atrophy import run
from validate_maps import covered, volumetry
from volumetry import MixedModel, QuadraticModel, own_slopes, visit_effect

import torchlong as tl

SEEDS = 11, 12, 13
SCANNER_SEEDS = range(11, 23)  # enough to tell a test's level from a bias
# The error of segmentation, in mm, where forecasts are judged. At worn.py's usual 0.15, that of the
# held-out visit alone is half of what carrying the last visit forward misses of growth.
FINE = 0.075
KNOWN = "subject", "age", "mesh", "group", "scanner", "years_on_drug"


class Study(NamedTuple):
    fit: tl.Fit
    cohort: tl.Cohort
    seen: pd.DataFrame
    later: pd.DataFrame

    def truth(self, name: str) -> np.ndarray:
        return self.seen.groupby("subject")[name].first().to_numpy()

    def error(self, volumes: pd.Series) -> float:
        return np.sqrt(np.mean((volumes.to_numpy() - self.later["voxels"]) ** 2))

    def forecast(self) -> dict[str, float]:
        found = self.fit.predict(self.cohort, self.later[["subject", "age"]])
        truth = self.later["voxels"].to_numpy()
        inside = (found["volume_lower"] <= truth) & (truth <= found["volume_upper"])
        return {"rmse": self.error(found["volume"]), "covered": inside.mean()}


def studies(
    rule: courses.Rule, error: float = 0.15, seeds: Iterable[int] = SEEDS, **options: object
) -> Iterator[Study]:
    for seed in seeds:
        with tempfile.TemporaryDirectory() as scratch:
            table = courses.write_courses(rule, seed, Path(scratch), error=error)
            seen = table[~table["held_out"]]
            cohort = tl.read_cohort(seen.filter(KNOWN))
        fit = tl.fit("shape", cohort, align="rigid", progress=False, **options)
        print(f"{rule.__name__} {seed}: {fit.verdict}", *fit.warnings, sep="\n  ", flush=True)
        yield Study(fit, cohort, seen, table[table["held_out"]])


@contextmanager
def figures(checks: Checks) -> Iterator[list[dict[str, float]]]:
    """Rows for the cohorts of one study, which must all converge."""
    yield (rows := [])
    print(pd.DataFrame(rows).to_string(float_format="%.4g"))
    checks.at_least("converged", min(x["converged"] for x in rows), 1)


def acceleration(checks: Checks) -> None:
    with figures(checks) as rows:
        for study in studies(courses.accelerating, FINE):
            rival = study.error(QuadraticModel(study.seen).forecast(study.later)["volume"])
            onsets = np.corrcoef(study.fit.individuals["onset"], study.truth("onset"))[0, 1]
            row = {"converged": study.fit.converged, "quadratic rmse": rival, "onsets": onsets}
            rows.append(row | study.forecast())
    means = pd.DataFrame(rows).mean()
    checks.at_most("RMSE over the quadratic model's", means["rmse"] / means["quadratic rmse"], 1.1)
    checks.at_least("forecasts covered", means["covered"], 0.9)
    checks.at_least("correlation of onsets", means["onsets"], 0.75)


def growth(checks: Checks) -> None:
    with figures(checks) as rows:
        for study in studies(courses.growing, FINE):
            rival = study.error(study.seen.groupby("subject")["voxels"].last())
            rows.append({"converged": study.fit.converged, "carried": rival} | study.forecast())
    means = pd.DataFrame(rows).mean()
    checks.at_most("RMSE over the last visit's", means["rmse"] / means["carried"], 0.5)


def rats(checks: Checks) -> None:
    """Each skull at the last age is forecast from the others."""
    table = pd.read_csv(data_folder("rat-skulls") / "rats.csv")
    for name, days in (("log age", np.log(table["day"])), ("age", table["day"])):
        fit = tl.fit("shape", table.assign(day=days), progress=False)
        print(f"Rats by {name}: {fit.verdict} noise_std {fit.parameters['noise_std']:.3g}")
        (errors,) = tl.validate("shape", table.assign(day=days), progress=False).errors.iloc
        print(f"  RMSE {errors['rmse']:.4g}, carried forward {errors['carried_forward']:.4g}")
        checks.at_least("  converged", fit.converged, 1)
        checks.at_most("  over the last visit's", errors["rmse"] / errors["carried_forward"], 1)


def scanner(checks: Checks) -> None:
    options = {"covariates": "group", "visit_covariates": "scanner"}
    with figures(checks) as rows:
        for fit, _, seen, _ in studies(courses.changing_scanner, seeds=SCANNER_SEEDS, **options):
            own, new = fit.change_map("scanner"), seen["scanner"] == "new"
            rows.append(
                {
                    "converged": fit.converged,
                    "rate": fit.parameters["mean_volume_change_rate"],
                    "true rate": own_slopes(seen.assign(voxels=seen["true_voxels"])).mean(),
                    "no term": MixedModel(seen).rate,
                    "with it": visit_effect(seen, new)["rate"],
                    "width": np.average(own["effect"], weights=own["area"]),
                    "true width": (seen["voxels"] - seen["true_voxels"])[new].mean()
                    / own["area"].sum(),
                }
            )
            rows[-1] |= {
                "covered": covered(own, rows[-1]["true width"], "effect"),
                "group p": fit.change_map("group")["p_corrected"].min(),
                "counts' p": volumetry(seen, seen.groupby("subject")["group"].first()),
            }
    table = pd.DataFrame(rows)
    errors = table[["rate", "with it", "no term"]].div(table["true rate"], axis=0) - 1
    print(errors.agg(["mean", "std", "min", "max"]))
    checks.at_most("error of the rate", errors["rate"].abs().max(), 0.08)
    checks.at_least("the scanner's map covered", table["covered"].mean(), 0.9)
    checks.at_most("false group effects", (table["group p"] < 0.05).sum(), 2)


def treatment(checks: Checks) -> None:
    with figures(checks) as rows:
        for fit, _, seen, _ in studies(courses.treated, visit_covariates="years_on_drug"):
            found = -fit.summary().loc["visit_effect_over_rate[years_on_drug]"]
            rival = visit_effect(seen, seen["years_on_drug"])
            row = {"slowing": found["estimate"], "lower": found["upper"], "upper": found["lower"]}
            row["rival"] = -rival["effect"] / rival["rate"]
            rows.append({"converged": fit.converged} | row)
    held = [x["lower"] <= courses.SLOWING <= x["upper"] for x in rows]
    checks.at_least("intervals that hold the slowing", np.mean(held), 1)


def reversal(checks: Checks) -> None:
    """The rival takes the visit with the fewest voxels."""
    with figures(checks) as rows:
        for study in studies(courses.reversing, pieces=2):
            least = study.seen.groupby("subject")["voxels"].idxmin()
            times = study.fit.individuals["rupture_time"], study.seen["age"][least]
            ours, rival = np.corrcoef([study.truth("rupture"), *times])[0, 1:]
            rows.append({"converged": study.fit.converged, "ruptures": ours, "rival": rival})
    checks.at_least("correlation of rupture times", min(x["ruptures"] for x in rows), 0.8)


def fast_losers(checks: Checks) -> None:
    with figures(checks) as rows:
        for study in studies(courses.losing_fast, covariates="group"):
            fit, seen, patients = study.fit, study.seen, study.truth("group") == "b"
            suspects = {*map(tuple, fit.suspect_visits)}
            named = pd.Series(
                [x in suspects for x in zip(seen["subject"], seen["age"], strict=True)]
            )
            controls, of_patients = named.groupby(seen["group"].to_numpy()).mean()
            row = {"named controls": controls, "named patients": of_patients}
            row["rate"] = fit.individuals["volume_change_rate"][patients].mean()
            row["counts"] = own_slopes(seen)[patients].mean()
            rows.append({"converged": fit.converged} | row)
    table = pd.DataFrame(rows)
    checks.at_most("visits named", table.filter(like="named").mean().max(), 0.01)
    checks.at_most("error of the rate", (table["rate"] / table["counts"] - 1).abs().max(), 0.05)


def paper(checks: Checks) -> None:
    """The paper's own model, with 150 subjects. The rival is the spread of the true effects."""
    with figures(checks) as rows:
        for seed in SEEDS:
            drawn = synthetic.from_start(data_folder("hippocampi") / "peer-start", 150, seed)
            fit = tl.fit("shape", drawn.cohort, progress=False)
            print(f"paper {seed}: {fit.verdict}", *fit.warnings, sep="\n  ", flush=True)
            row = {"converged": fit.converged}
            for name, true in (("time_shift", 3), ("log_acceleration", 0.3)):
                found = fit.summary().loc[f"{name}_std"]
                row |= {name: found["estimate"], f"{name} ±": 2 * found["standard_error"]}
                row[f"{name} drawn"] = drawn.individuals[name].std()
                checks.at_least(f"{name}_std held", found["lower"] <= true <= found["upper"], 1)
            rows.append(row)


STUDIES = {
    x.__name__.replace("_", "-"): x
    for x in (acceleration, growth, rats, scanner, treatment, reversal, fast_losers, paper)
}

if __name__ == "__main__":
    run(STUDIES)
