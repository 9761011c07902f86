"""Whether a fit says "Converged" only at the maximum.

With no arguments it runs all of small_cohorts.py and then lme4's examples. Arguments choose: lme4,
or the beginnings of the studies' names.
"""

import io
import multiprocessing
import os
import shutil
import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from common import Checks
from small_cohorts import STUDIES

import torchlong as tl

LIMIT = 0.5  # of log-likelihood
_SEEDS = 3  # where no exact maximum is known

_LME4 = """
suppressMessages(library(lme4))
d <- setNames(as.data.frame({data})[c({columns})], c("subject", "time", "y"))
fit <- lmer(y ~ time + (time | subject), d, REML = FALSE)
cat(logLik(fit), sqrt(diag(as.matrix(vcov(fit)))), "\\n")
write.csv(d, stdout(), row.names = FALSE)
"""
_EXAMPLES = {
    "lme4::sleepstudy": '"Subject", "Days", "Reaction"',
    "nlme::Orthodont": '"Subject", "age", "distance"',
}


def judged(name: str, number: int) -> pd.DataFrame:
    """A row for each fit of one cohort, with how far it ended below the best known value."""
    study, began = STUDIES[name], time.perf_counter()
    table = study.cohort(seed := 1000 * [*STUDIES].index(name) + number)

    def fit(seed: int, **changes: object) -> tl.Fit:
        with warnings.catch_warnings(action="ignore"):
            options = (
                {"serial": "off"} | study.options | changes
            )  # as the exact likelihoods have it
            return tl.fit(study.model, table, seed=seed, progress=False, **options)

    fits = [fit(k) for k in range(1 if study.exact else _SEEDS)]
    values = np.array([x.log_likelihood for x in fits])
    smaller = fit(0, **study.smaller).log_likelihood if study.smaller else -np.inf
    best = study.exact(table) if study.exact else max(*values, smaller)
    mode = study.with_prior(table) if study.with_prior and best - values[0] > LIMIT else best
    return pd.DataFrame(
        {
            "study": name,
            "cohort": seed,
            "subjects": len(fits[0].individuals),
            "converged": [x.converged for x in fits],
            "below": best - values,
            "below the mode": mode - values,
            "below smaller": smaller - values,
            "seconds": time.perf_counter() - began,
        }
    )


def sweep(names: list[str], checks: Checks) -> None:
    most = int(os.environ.get("COHORTS", 1000))
    work = [(name, k) for name in names for k in range(min(most, STUDIES[name].cohorts))]
    parts = []
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for part in pool.map(judged, *zip(*work, strict=True)):
            parts.append(part)
            print(part.to_string(header=False, index=False, float_format="%.2f"), file=sys.stderr)
    fits = pd.concat(parts)
    gaps = ["below", "below the mode", "below smaller"]
    fits[gaps] = fits[gaps].where(fits["converged"], axis=0)
    columns = {"cohort": "nunique", "converged": "mean"} | dict.fromkeys(gaps, "max")
    print(fits.groupby("study", sort=False).agg(columns).to_string(float_format="%.2f"))
    print(f"{len(parts)} cohorts, {len(fits)} fits")
    for gap, what in zip(
        gaps, ["the maximum", "the posterior's mode", "a smaller model"], strict=True
    ):
        checks.at_most(f"converged over {LIMIT} below {what}", (fits[gap] > LIMIT).sum(), 0)
    checks.at_least("share that converged", fits["converged"].mean(), 0.95)


def beside_lme4(checks: Checks) -> None:
    if not shutil.which("Rscript"):
        sys.exit("This needs R with lme4 and nlme. On Debian: apt install r-cran-lme4")
    for data, columns in _EXAMPLES.items():
        code = _LME4.format(data=data, columns=columns)
        said = subprocess.run(
            ["Rscript", "-"], input=code, capture_output=True, text=True, check=True
        )
        first, _, rest = said.stdout.partition("\n")
        (value, *errors), table = map(float, first.split()), pd.read_csv(io.StringIO(rest))
        gaps, ratios = [], []
        for seed in range(5):
            fit = tl.fit("linear", table, slopes="free", serial="off", seed=seed, progress=False)
            gaps.append(abs(fit.log_likelihood - value) if fit.converged else np.inf)
            own = fit.summary()["standard_error"]
            ratios.append(abs(own["slope[y]"] / errors[1] - 1))
            if not fit.parameters["reference_time"]:  # the intercepts are then at the same time
                ratios.append(abs(own["intercept[y]"] / errors[0] - 1))
        checks.at_most(f"{data}: log-likelihood from lme4's {value:.2f}", max(gaps), 0.1)
        checks.at_most(f"{data}: relative error of the standard errors", max(ratios), 0.03)


def main() -> None:
    checks, wanted = Checks(), tuple(sys.argv[1:] or ["", "lme4"])
    if names := [name for name in STUDIES if name.startswith(wanted)]:
        sweep(names, checks)
    if "lme4" in wanted:
        beside_lme4(checks)
    checks.finish()


if __name__ == "__main__":
    main()
