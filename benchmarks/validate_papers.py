"""What a clinical paper needs: serial correlation, competing risks, late entry, and tests.

``milk`` needs R with nlme, which has the data too.
"""

import io
import subprocess
import warnings

import numpy as np
import pandas as pd
import registries
from common import Checks, data_folder
from validate_atrophy import run

import torchlong as tl

LINES = {"slopes": "free", "features": "y", "progress": False}
JM = {"association[transplanted]": (1.231, 0.202), "association[dead]": (1.243, 0.093)}
NLME = """library(nlme)
fit <- lme(protein ~ Time, Milk, ~ Time | Cow, {}, method = "ML",
           control = lmeControl(opt = "optim", returnObject = TRUE))
cat(logLik(fit), fixef(fit), sqrt(diag(vcov(fit))))"""
CORRELATIONS = {
    "off": "NULL",
    "on": "corCAR1(form = ~ Time | Cow)",
    "nugget": "corExp(form = ~ Time | Cow, nugget = TRUE)",
}


def _r(code: str) -> str:
    return subprocess.run(
        ["Rscript", "-e", code], capture_output=True, text=True, check=True
    ).stdout


def milk(checks: Checks) -> None:
    table = pd.read_csv(io.StringIO(_r("write.csv(nlme::Milk, row.names = FALSE)")))
    names = {"subject": "Cow", "time": "Time", "features": "protein"}
    for serial, correlation in CORRELATIONS.items():
        height, level, slope, *errors = map(float, _r(NLME.format(correlation)).split())
        fit = tl.fit("linear", table, serial=serial, **LINES | names)
        own = fit.average_curve([0, 1])["protein"].to_numpy()
        label = f"Milk, serial {serial}: {fit.log_likelihood:.2f} against {height:.2f}"
        checks.at_most(label, abs(fit.log_likelihood - height), 1)
        gaps = np.abs([own[0] - level, own[1] - own[0] - slope]) / errors
        checks.at_most("  the fixed effects' gap, in standard errors", gaps.max(), 0.25)


def competing(checks: Checks) -> None:
    options = {"features": "log_bilirubin", "covariates": "drug", "baseline": "spline"}
    options |= {"time": "year", "event": "years,status=transplanted+dead"}
    for serial in ("off", None):
        fit = tl.fit("linear", data_folder("pbc") / "pbc.csv", serial=serial, **LINES | options)
        print(f"pbc, serial {serial}: {fit.verdict} Log-likelihood {fit.log_likelihood:.1f}")
        for row, (theirs, error) in JM.items():
            own = fit.summary().loc[row]
            label = f"{row}: {own['estimate']:.3f} ({own['standard_error']:.3f}) against {theirs}"
            checks.at_most(label, abs(own["estimate"] - theirs) / error, 0.5)


def wandering(checks: Checks) -> None:
    """The true association is 0.8. The rival's hazard reads straight lines."""
    for serial in ("off", None):
        fits = (
            tl.fit("linear", registries.wandering(seed), event="end,died", serial=serial, **LINES)
            for seed in range(8)
        )
        rows = pd.DataFrame([fit.summary().loc["association[y]"] for fit in fits])
        covered = ((rows["lower"] < 0.8) & (rows["upper"] > 0.8)).sum()
        print(f"serial={serial}: association {rows['estimate'].mean():.3f}, {covered} of 8 cover")
    checks.at_least("cohorts whose interval covers the association", covered, 7)


def late_entry(checks: Checks) -> None:
    """The rival takes those who entered for a sample of the population."""
    found = {None: [], False: []}
    for seed in range(100):
        table = registries.survivors(seed)
        for allowed in found if seed < 10 else [None]:
            fit = tl.fit("linear", table, event="end,died", late_entry=allowed, **LINES)
            found[allowed].append(fit.mean_curve([75]).iloc[0])
    for allowed, rows in reversed(found.items()):
        table = pd.DataFrame(rows)
        covered = ((table["y_lower"] < 0) & (table["y_upper"] > 0)).sum()
        print(
            f"late_entry={allowed}: bias {table['y'].mean():.3f}, {covered} of {len(table)} cover"
        )
    checks.at_least("cohorts whose interval covers the level", covered, 90)


def clusters(checks: Checks) -> None:
    """An arm of whole sites has no effect. The rival takes the subjects for independent."""
    found = {"site": [], None: []}
    for seed in range(100):
        table = registries.sites(seed)
        for cluster in found if seed < 30 else ["site"]:
            fit = tl.fit("linear", table, covariates="arm", cluster=cluster, **LINES)
            rows = "intercept_shift[arm=B]; slope_shift[arm=B]; slope[y] = -0.5"
            found[cluster].append(fit.contrast(rows)["p_value"] > 0.05)
    for cluster, rows in found.items():
        print(f"cluster={cluster}: covered", np.mean(rows, 0).round(3), f"in {len(rows)} cohorts")
    checks.at_least("coverage by cluster", np.mean(found["site"]), 0.92)


def tests(checks: Checks) -> None:
    """A factor of three levels has no effect, and the sites do not differ."""
    chances, spreads = [], []
    for seed in range(100):
        table = registries.sites(seed, 6, spread=0)
        small, large = (tl.fit("linear", table, covariates=x, **LINES) for x in (None, "dose"))
        chances.append((tl.compare(small, large).p_value, large.joint_tests()["p_value"].iloc[-1]))
        spreads.append(large.standardized_residuals()["residual"].std())
    for name, own in zip(("likelihood-ratio", "joint"), np.array(chances, float).T, strict=True):
        label = f"false findings of the {name} test, in {np.isfinite(own).sum()} cohorts"
        checks.at_most(label, (own < 0.05).sum(), 10)
    checks.at_most("the standardised residuals' SD, from 1", abs(np.mean(spreads) - 1), 0.03)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run({x.__name__: x for x in (milk, competing, wandering, late_entry, clusters, tests)})
