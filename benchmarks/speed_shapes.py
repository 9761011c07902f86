"""Speed and memory on the real hippocampi, as ratios to Deformetrica on the same machine."""

import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import peers
from common import Checks, data_folder, time_fit
from iterations import bound

import torchlong as tl
from torchlong.geometry import Distance
from torchlong.sampler.density import evaluate


def residual(cohort: tl.Cohort, run: Path) -> float:
    """From the files written, by the dense reference in float64."""
    pairs = zip(tl.read_cohort(run / "fitted.csv").shapes, cohort.shapes, strict=True)
    return statistics.mean(Distance("current", 5.0, "torch")(*pair).item() for pair in pairs)


def likelihood_times(cohort: tl.Cohort, start: Path) -> dict[str, float]:
    """What the sampler runs for a population proposal, from the peer's starting point."""
    centres, momenta, modulation = (
        np.loadtxt(start / f"{name}.txt") for name in ("control_points", "momenta", "modulation")
    )
    model = tl.ShapeModel(
        anatomy="sources",
        distance="current",
        distance_width=5,
        deformation_width=10,
        template=start / "template.vtk",
        control_points=centres,
        momenta=momenta,
        modulation=modulation.T.reshape(-1, *momenta.shape),
    )
    problem, times = bound(model, cohort.select(cohort.canonical_order())), {}
    for name, gradients in (("likelihood", False), ("gradient", True)):
        taken = []
        for _ in range(31):
            began = time.perf_counter()
            evaluate(problem.density, problem.latent, problem.parameters, gradients)
            taken.append(time.perf_counter() - began)
        times[name] = statistics.median(taken)
    return times


def main() -> None:
    folder, checks = data_folder("hippocampi"), Checks()
    cohort = tl.read_cohort(folder / "visits.csv")
    with tempfile.TemporaryDirectory() as scratch:
        seconds, gigabytes = time_fit(folder / "visits.csv", Path(scratch) / "run", "current")
        checks.at_most("mean squared distance, mm⁴", residual(cohort, Path(scratch) / "run"), 2500)
    ours = likelihood_times(cohort, folder / "peer-start") | {"whole command": seconds}
    theirs = peers.run("deformetrica", "time_deformetrica.py", folder / "visits.csv", 2)
    for name, times in (("torchlong", ours), ("Deformetrica", theirs)):
        print(f"{name}, seconds:", ", ".join(f"{k} {v:.3g}" for k, v in times.items()))

    checks.at_most("whole command, in peer iterations", seconds / theirs["iteration"], 0.4)
    checks.at_most("peak memory, GB", gigabytes, 2)
    for name, target in (("likelihood", 50), ("gradient", 60)):
        checks.at_least(f"{name}, times faster", theirs[name] / ours[name], target)
    checks.finish()


if __name__ == "__main__":
    main()
