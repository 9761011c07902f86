"""Free slopes, noise laws, dropout, visit covariates and classes, each beside its simplest rival.

Name some studies to run only those, as in: python benchmarks/validate_clinical.py ceiling classes
"""

import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import clinical
import numpy as np
import pandas as pd
from common import Checks, data_folder
from scipy.cluster.vq import kmeans2
from validate_atrophy import run
from volumetry import own_slopes
from worn import Design, write_cohort

import torchlong as tl

# By name: the published estimate, and its standard error if there is one. See lcmm and JM.
LCMM = {
    "intercept[CESD]": (6.985, None),
    "slope[CESD]": (1.996, None),
    "intercept_shift[male]": (-4.115, None),
    "slope_shift[male]": (0.914, None),
    "noise_std": (5.549, None),
}
JM = {
    "intercept[log_bilirubin]": (0.559, 0.083),
    "slope[log_bilirubin]": (0.187, 0.019),
    "noise_std": (0.347, None),
    "association[log_bilirubin]": (1.240, 0.093),
    "hazard_shape": (np.exp(0.018), 0.083 * np.exp(0.018)),
}
COHORTS = 100


def fit(model: str, table: Any, **options: Any) -> tl.Fit:
    return tl.fit(model, table, progress=False, **options)


def published(checks: Checks) -> None:
    paquid = pd.read_csv(data_folder("paquid") / "paquid.csv").eval("decades = (age - 65) / 10")
    of_lcmm = {"time": "decades", "features": "CESD", "covariates": "male"}
    of_jm = {"time": "year", "features": "log_bilirubin", "covariates": "drug=placebo"}
    studies = {
        "lcmm": (paquid, of_lcmm, -7056.652, LCMM),
        "JM": (data_folder("pbc") / "pbc.csv", of_jm | {"event": "years,status2"}, -1918.529, JM),
    }
    for name, (table, options, likelihood, numbers) in studies.items():
        theirs, gaps = pd.DataFrame(numbers, ["estimate", "error"], dtype=float).T, []
        for seed in range(5):
            found = fit("linear", table, slopes="free", serial="off", seed=seed, **options)
            ours = found.summary().loc[theirs.index]
            off = (ours["estimate"] - theirs["estimate"]).abs() / ours["standard_error"]
            wider = (ours["standard_error"] / theirs["error"] - 1).abs().fillna(0)
            gaps.append((abs(found.log_likelihood - likelihood), off.max(), wider.max()))
        labels = "log-likelihood", "estimates, in standard errors", "standard errors, as a share"
        for label, gap, target in zip(labels, np.max(gaps, 0), (1, 0.25, 0.15), strict=True):
            checks.at_most(f"{name}, five seeds: {label}, off by", gap, target)


def _ratios(
    simulate: Callable[[int], clinical.Simulated], options: Callable[[dict], dict], count: int
) -> pd.DataFrame:
    """Estimates over their truths, by cohort."""
    rows = []
    for seed in range(1, count + 1):
        table, truth = simulate(seed)
        estimates = fit("linear", table, features="score", **options(truth)).summary()["estimate"]
        rows.append((estimates / pd.Series(truth)).dropna())
    return pd.DataFrame(rows)


def _judge(checks: Checks, study: str, ratios: pd.DataFrame, targets: dict[str, float]) -> None:
    for name, target in targets.items():
        low, high = ratios[name].min(), ratios[name].max()
        label = f"{study}: {name} off by (cohorts {low:.3f} to {high:.3f} of the truth)"
        checks.at_most(label, abs(ratios[name].mean() - 1), target)


def both_ways(checks: Checks) -> None:
    ratios = _ratios(clinical.trial, lambda _: {"slopes": "free", "covariates": "arm"}, 5)
    _judge(checks, "two arms", ratios, {"slope[score]": 0.05, "slope_shift[arm=treated]": 0.05})

    def warns(table: pd.DataFrame) -> bool:
        return any("both ways" in x for x in tl.check(table, "linear", features="score").warnings)

    checks.at_least(
        "warned of two arms", np.mean([warns(clinical.trial(k)[0]) for k in range(20)]), 1
    )
    false = [warns(clinical.dropout(k, 100)[0]) for k in range(COHORTS)]
    checks.at_most("warned where all move one way", np.mean(false), 0.02)


def ceiling(checks: Checks) -> None:
    print(
        "Ignoring the ceiling:",
        _ratios(clinical.ceiling, lambda _: {}, 3).mean().round(3).to_dict(),
    )
    ratios = _ratios(clinical.ceiling, lambda x: {"censor": {"score": (None, x["limit"])}}, 8)
    _judge(checks, "ceiling", ratios, {"velocity[score]": 0.05, "noise_std": 0.05})


def dropout(checks: Checks) -> None:
    targets = {"velocity[score]": 0.1, "association[score]": 0.2}
    for truncated in (False, True):

        def simulate(seed: int, truncated: bool = truncated) -> clinical.Simulated:
            return clinical.dropout(seed, truncated=truncated)

        study = "at risk before entry" if truncated else "at risk from entry"
        print(
            f"{study}, without the event:",
            _ratios(simulate, lambda _: {}, 6).mean().round(3).to_dict(),
        )
        _judge(checks, study, _ratios(simulate, lambda _: {"event": "end,died"}, 6), targets)


def _right(labels: Any, truth: np.ndarray) -> float:
    return float(max(np.mean(labels == truth), np.mean(labels != truth)))


def classes(checks: Checks) -> None:
    table, reverse = clinical.orders(1)
    found = [
        fit("logistic", table, classes=2, seed=seed).individuals["class"] == 2 for seed in range(10)
    ]
    means = table.groupby("subject").mean().drop(columns="time").to_numpy()
    rival = _right(kmeans2(means, 2, minit="++", seed=0)[1], reverse)
    print(f"Two-means of the subjects' mean scores classes {rival:.3f} rightly")
    checks.at_least(
        "classed rightly, at the worst of ten seeds", min(_right(x, reverse) for x in found), 0.95
    )
    checks.at_least(
        "the least that two seeds' numbers agree", min(np.mean(x == found[0]) for x in found), 0.95
    )
    for seed, share in ((2, 0.5), (3, 0.15), (4, 0.0), (5, 0.0), (6, 0.0)):
        with warnings.catch_warnings(action="ignore"):
            print(
                found := tl.compare_classes(
                    "logistic", clinical.orders(seed, share=share)[0], progress=False
                )
            )
        checks.at_most(
            f"share {share}: classes chosen, off by",
            abs(found["bic"].idxmin() - 1 - (share > 0)),
            0,
        )
        checks.at_least(
            f"share {share}: least gain of a class", found["log_likelihood"].diff().min(), 0
        )


def shape_classes(checks: Checks) -> None:
    """Real hippocampi: 30 that wear most at the head, and 30 that wear there or elsewhere."""
    for seed, other, wear in ((506, "tail", 0.11), (504, "head", 0.11), (500, "tail", 0.055)):
        with tempfile.TemporaryDirectory() as scratch:
            halves = [
                write_cohort(
                    Design(30, wear=wear, pattern=pattern), seed + k, Path(scratch) / str(k)
                ).assign(half=k)
                for k, pattern in enumerate(("head", other))
            ]
            table = pd.concat(halves).query("not held_out")
            table["subject"] = table["subject"] + table["half"].map("-{}".format)
            found = fit("shape", table[["subject", "age", "mesh"]], align="rigid", classes=2)
        truth = table.groupby("subject")["half"].first()[found.individuals["subject"]].to_numpy()
        slopes = own_slopes(table)[found.individuals["subject"]].to_numpy()
        rival = _right(kmeans2(slopes, 2, minit="++", seed=0)[1], truth)
        doubted = any("Class" in x for x in found.warnings)
        study, share = (
            f"head and {other}, at {wear} mm",
            _right(found.individuals["class"] == 2, truth),
        )
        print(f"{study}: {share:.2f} right ({rival:.2f} by volumes), {doubted=}")
        checks.at_most(f"{study}: a wrong doubt, or none", doubted != (other == "head"), 0)
        if other != "head":
            checks.at_least(f"{study}: classed rightly", share, 0.9)


def _coverage(
    name: str, simulate: Callable[[int], clinical.Simulated], **options: Any
) -> Callable[[Checks], None]:
    def study(checks: Checks) -> None:
        rows, converged = [], 0
        for seed in range(100, 100 + COHORTS):
            table, truth = simulate(seed)
            found = fit("linear", table, **options)
            ends, known = found.summary(), pd.Series(truth)
            if name == "registry":  # half are male, and by year 4 all would be practised
                mean, lower, upper = found.mean_curve([4.0]).iloc[0]
                own = table.groupby("subject").first()
                slope = 0.5 + (own["dose"] * (0.3 * own["male"] - 0.2)).mean()
                ends.loc["mean_curve"] = mean, np.nan, lower, upper
                known["mean_curve"] = 5.5 + 4 * slope - 0.6
            ends = ends.loc[known.index]
            rows.append((ends["lower"] <= known) & (known <= ends["upper"]))
            converged += found.converged
        covered = pd.DataFrame(rows).mean()
        print(f"{name}: {converged} of {COHORTS} converged\n{covered.to_string()}")
        checks.at_least(f"{name}: coverage", covered.mean(), 0.92)
        checks.at_most(f"{name}: coverage", covered.mean(), 0.98)

    return study


STUDIES = {
    "published": published,
    "both-ways": both_ways,
    "ceiling": ceiling,
    "dropout": dropout,
    "classes": classes,
    "shape-classes": shape_classes,
    "registry": _coverage(
        "registry",
        clinical.registry,
        slopes="free",
        covariates="male*dose",
        visit_covariates="practised",
        event="end,died",
    ),
    "battery": _coverage("battery", clinical.battery, sources=0, **clinical.BATTERY),
    "subgroups": _coverage("subgroups", clinical.subgroups, slopes="free", classes=2),
}

if __name__ == "__main__":
    run(STUDIES)
