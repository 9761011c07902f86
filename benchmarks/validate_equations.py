"""Equations on R's Theoph, Orange and Indometh, beside nlme. It needs Rscript with nlme.

The random effects are independent in both, and both maximise the likelihood: nlme that of a
linearised model. A gap is in nlme's standard errors; those of its standard deviations are of their
logarithms. It starts both where torchlong does and where that ends, and its higher fit counts.
"""

import io
import shutil
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
from common import Checks
from scipy import optimize, special, stats

import torchlong as tl

# The table, its columns, the equation, the start, the log-normal parameters and the random ones.
STUDIES = {
    "Theoph": (
        ("Subject", "Time", "conc"),
        "Dose * ke * ka / (cl * (ka - ke)) * (exp(-ke * t) - exp(-ka * t))",
        {"ke": 0.1, "ka": 1.0, "cl": 0.05},
        ["ke", "ka", "cl"],
        ["ka", "cl"],
    ),
    "Orange": (
        ("Tree", "age", "circumference"),
        "top / (1 + exp((middle - t) / scale))",
        {"top": 200.0, "middle": 700.0, "scale": 350.0},
        [],
        ["top"],
    ),
    "Indometh": (
        ("Subject", "time", "conc"),
        "a1 * exp(-k1 * t) + a2 * exp(-k2 * t)",
        {"a1": 3.0, "k1": 2.0, "a2": 0.5, "k2": 0.3},
        ["k1", "k2"],
        ["a1", "k1", "a2"],
    ),
}
NLME = """
library(nlme)
d <- as.data.frame({name}); d$t <- d${time}; d$who <- factor(as.character(d${subject}))
m <- nlme({value} ~ {equation}, d, fixed = {fixed} ~ 1, random = list(who = pdDiag({random} ~ 1)),
          start = c({start}), method = "ML")
logs <- attr(m$apVar, "Pars")
write.csv(data.frame(estimate = c(fixef(m), logs), error = sqrt(c(diag(vcov(m)), diag(m$apVar))),
                     likelihood = c(logLik(m))), row.names = FALSE)
"""


def from_r(script: str) -> pd.DataFrame:
    done = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=True)
    return pd.read_csv(io.StringIO(done.stdout))


def by_nlme(name: str, start: dict[str, float]) -> pd.DataFrame:
    """With every positive parameter and standard deviation as its logarithm."""
    (subject, time, value), equation, _, positive, random = STUDIES[name]
    for parameter in positive:
        equation = equation.replace(parameter, f"exp({parameter})")
    script = NLME.format(
        **{"name": name, "subject": subject, "time": time, "value": value, "equation": equation},
        fixed=" + ".join(start),
        random=" + ".join(random),
        start=", ".join(str(np.log(x) if k in positive else x) for k, x in start.items()),
    )
    return from_r(script).set_axis([*start, *(f"{x}_std" for x in random), "noise_std"])


def by_torchlong(name: str, seed: int) -> tl.Fit:
    (subject, time, value), equation, start, positive, random = STUDIES[name]
    model = tl.NonlinearModel(equation, start=start, positive=positive, random=random)
    table, columns = from_r(f"write.csv({name}, row.names = FALSE)"), {"features": value}
    return tl.fit(
        model, table, subject=subject, time=time, serial="off", seed=seed, progress=False, **columns
    )


def exact_indometh(guess: pd.Series) -> pd.DataFrame:
    """The maximum of the likelihood itself. Given k1 it is normal, so one quadrature gives it."""
    table, nodes = from_r("write.csv(Indometh, row.names = FALSE)"), np.linspace(-6, 6, 121)
    times, values = table["time"].to_numpy()[:11], table["conc"].to_numpy().reshape(6, 11).T
    weights = stats.norm.logpdf(nodes) + np.log(nodes[1] - nodes[0])

    def loss(point: np.ndarray) -> float:
        (a1, k1, a2, k2), (of_a1, of_k1, of_a2, noise) = point[:4], np.exp(point[4:])
        fast = np.exp(-np.exp(k1 + of_k1 * nodes)[:, None] * times)[..., None]
        slow = np.exp(-np.exp(k2) * times)[:, None]
        scatter = of_a1**2 * fast * fast.swapaxes(1, 2) + of_a2**2 * slow * slow.T
        scatter, left = scatter + noise**2 * np.eye(11), values - a1 * fast - a2 * slow
        squares = (left * np.linalg.solve(scatter, left)).sum(1)
        sizes = np.linalg.slogdet(2 * np.pi * scatter)[1]
        return -special.logsumexp((weights - sizes / 2)[:, None] - squares / 2, 0).sum()

    print(f"  the exact log-likelihood at nlme's estimate is {-loss(guess.to_numpy()):.2f}")
    best = optimize.minimize(loss, guess)
    return pd.DataFrame({"estimate": best.x, "likelihood": -best.fun}, guess.index)


def main() -> None:
    if not shutil.which("Rscript"):
        sys.exit("This needs R, with the package nlme.")
    warnings.simplefilter("ignore")
    checks = Checks()
    for name, (_, _, start, positive, _) in STUDIES.items():
        fits = [by_torchlong(name, seed) for seed in range(5)]
        starts = start, {k: fits[0].parameters[k] for k in start}
        theirs = max((by_nlme(name, x) for x in starts), key=lambda x: x["likelihood"].iloc[0])
        ours = pd.concat([x.summary()["estimate"][theirs.index] for x in fits], axis=1)
        logged = theirs.index.isin(positive) | theirs.index.str.endswith("_std")
        ours.loc[logged] = np.log(ours.loc[logged])
        print(f"{name}: log-likelihood {fits[0].log_likelihood:.2f}")
        checks.at_most("  fits that did not converge", sum(not x.converged for x in fits), 0)
        rivals = {"nlme": theirs}
        if name == "Indometh":
            rivals["the exact maximum"] = exact_indometh(theirs["estimate"])
        for rival, found in rivals.items():
            print(f"  {rival}: log-likelihood {found['likelihood'].iloc[0]:.2f}")
            gaps = ours.sub(found["estimate"], axis=0).abs().max(axis=1) / theirs["error"]
            for parameter, gap in gaps.items():
                checks.at_most(f"    {parameter}: the largest gap", gap, 0.5)
    checks.finish()


if __name__ == "__main__":
    main()
