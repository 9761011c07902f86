"""Do 95% intervals cover the truth? Over many simulated cohorts of scores, and of shapes.

Name one of the two, as ``scores`` or ``shapes``, to run it alone.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import simulators as sim
import synthetic
from common import Checks

import torchlong as tl
from torchlong.data.shape import Shape

SCORE_TRUTH = {
    name: sim.LOGISTIC[name]
    for name in ("reference_time", "time_shift_std", "log_acceleration_std")
}
SCORE_TRUTH |= {
    f"{name}[{feature}]": value
    for name, values in sim.TWO_SCORES.items()
    for feature, value in zip(("memory", "mood"), values, strict=True)
}
EFFECT_TRUTH = sim.COVARIATE_EFFECTS | {
    "source_1[carrier=yes]": sim.SOURCE_EFFECT,
    "source_1[schooling]": 0.0,
}


def covered(table: pd.DataFrame, truth: dict[str, float]) -> dict[str, bool]:
    return {name: table["lower"][name] <= x <= table["upper"][name] for name, x in truth.items()}


def score_cohort(seed: int) -> dict[str, float]:
    """Every last visit is held out of the fit, and then forecast."""
    visits, truth = sim.with_covariates(seed)
    found = tl.validate(
        "logistic",
        visits,
        sources=1,
        covariates="carrier,schooling",
        features="memory,mood",
        progress=False,
    )
    own = found.fit.sample().summary()
    paces = truth["log_acceleration"].between(
        own["log_acceleration_lower"], own["log_acceleration_upper"]
    )
    return covered(found.fit.summary(), SCORE_TRUTH | EFFECT_TRUTH) | {
        "forecasts": found.errors["coverage"]["all features"],
        "subjects' log-accelerations": paces.mean(),
        "converged": found.fit.converged,
    }


def scores(checks: Checks) -> None:
    shares = pd.DataFrame(map(score_cohort, range(100))).mean()
    print(shares.to_string(float_format="%.3f"))
    groups = {
        "parameters": [*SCORE_TRUTH],
        "covariate effects": [*EFFECT_TRUTH],
        "forecasts": ["forecasts"],
    }
    for label, names in groups.items():
        checks.at_least(f"coverage of {label}", shares[names].mean(), 0.9)
        checks.at_most(f"coverage of {label}", shares[names].mean(), 0.99)


def shape_cohort(seed: int, head_start: float) -> dict[str, float]:
    """Outlines with smooth noise of each subject's and each visit's, which no source holds."""
    simulated, random = synthetic.outlines(20, 3, 1, seed, head_start), np.random.default_rng(seed)
    table, own = simulated.cohort.to_frame(), random.normal(0, 0.012, (20, 2, 6)).repeat(3, 0)

    def rough(shape: Shape, waves: np.ndarray) -> Shape:
        points = shape.points.numpy()
        angles = np.outer(np.arctan2(points[:, 1], points[:, 0]), np.arange(3, 9))
        swell = np.cos(angles) @ waves[0] + np.sin(angles) @ waves[1]
        return Shape(points * (1 + swell[:, None]), shape.cells)

    table["mesh"] = list(map(rough, table["mesh"], random.normal(own, 0.012)))
    fit = tl.fit(
        "shape",
        table,
        anatomy="sources",
        sources=1,
        deformation_width=1,
        covariates="carrier",
        iterations=40,
        progress=False,
    )
    before, after = simulated.trajectory.average(
        fit.parameters["reference_time"] + np.array([-0.1, 0.1])
    )["mesh"]
    truth = {
        "time_shift[carrier=yes]": -head_start,
        "log_acceleration[carrier=yes]": 0.0,
        "time_shift_std": 1.0,
        "log_acceleration_std": 0.1,
        "volume_change_rate": (after.volume() - before.volume()).item() / 0.2,
    }
    effect = fit.covariate_effects().set_index("effect").loc["time_shift"]
    found = {"detected": effect["p_value"] < 0.05, "estimate": effect["estimate"]}
    return covered(fit.summary(), truth) | found


def shapes(checks: Checks) -> None:
    for head_start, seeds in ((1.5, range(20)), (0.0, range(20, 40))):
        shares = pd.DataFrame([shape_cohort(seed, head_start) for seed in seeds]).mean()
        print(
            f"Carriers start {head_start} earlier:\n{shares.to_string(float_format='%.2f')}",
            flush=True,
        )
        checks.at_least("coverage of that effect", shares["time_shift[carrier=yes]"], 0.8)


def main() -> None:
    warnings.simplefilter("ignore")
    checks = Checks()
    for study in (scores, shapes):
        if sys.argv[1:] in ([], [study.__name__]):
            study(checks)
    checks.finish()


if __name__ == "__main__":
    main()
