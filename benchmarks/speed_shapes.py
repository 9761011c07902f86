"""Speed and memory on the real hippocampi, as ratios to Deformetrica on the same machine."""

import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import peers
import torch
from common import Checks, data_folder, time_fit
from torchlong.shapes.sampling.visits import Visits

import torchlong as tl
from torchlong.geometry import Distance, GaussianKernel, Mesh
from torchlong.geometry.deformation import Deformation
from torchlong.geometry.objects import Part
from torchlong.sampler.density import evaluate
from torchlong.shapes.density import ShapeDensity
from torchlong.shapes.start import Start


def residual(cohort: tl.Cohort, run: Path) -> float:
    """From the files written, by the dense reference in float64."""
    pairs = zip(tl.read_cohort(run / "fitted.csv").shapes, cohort.shapes, strict=True)
    return statistics.mean(Distance("current", 5.0, "torch")(*pair).item() for pair in pairs)


def likelihood_times(cohort: tl.Cohort, start: Path) -> dict[str, float]:
    """What the sampler runs for a population proposal, at the peer's starting point.

    Every subject is at the average pace with no time shift, and has random sources.
    """
    visits, width = Visits.of(cohort, torch.device("cpu")), 10.0
    template = tl.read_shape(start / "template.vtk")
    origin = template.points.mean(0)
    centres, momenta, modulation = (
        torch.tensor(np.loadtxt(start / f"{name}.txt"))
        for name in ("control_points", "momenta", "modulation")
    )
    deformation = Deformation(
        (template.points - origin) / width,
        (centres - origin) / width,
        momenta * visits.unit / width,
        modulation.T.reshape(-1, *momenta.shape) / width,
    )
    individual = torch.randn(len(visits.names), 6, generator=torch.Generator().manual_seed(0))
    individual = individual.double()
    individual[:, 0], individual[:, 1] = visits.middle, 0

    distance = Distance("current", 5 / width, exact=False)
    shapes = [Mesh(((s.points - origin) / width).float(), s.cells) for s in cohort.shapes]
    values = Start(deformation, individual, steps=1)  # as a fit of this cohort chooses
    part = Part("mesh", len(template.points), template.cells, distance)
    targets = [distance.prepare(shapes)]
    model = ShapeDensity(
        GaussianKernel(1.0), [part], targets, cohort.present, visits, values, width
    )
    latent, times = model.latent(deformation, individual), {}
    for name, gradients in (("likelihood", False), ("gradient", True)):
        taken = []
        for _ in range(31):
            began = time.perf_counter()
            evaluate(model, latent, model.first_parameters, gradients)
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
