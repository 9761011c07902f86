"""A study as large as Bône's, 100 subjects and 760 meshes, against one Deformetrica iteration."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import peers
import synthetic
from common import Checks, time_fit

import torchlong as tl


def write_study(
    folder: Path, subjects: int = 100, visits: int = 8, missed: int = 40
) -> pd.DataFrame:
    """Also the peer's start, of the sizes that define its iteration. Gives the true effects.

    So many subjects have ``missed`` their last visit.
    """
    cohort, trajectory, truth = synthetic.hippocampi(
        subjects, visits, sources=4, triangles=700, seed=1
    )
    lasts = range(visits - 1, missed * visits, visits)
    tl.write_cohort(cohort.select(sorted({*range(len(cohort))} - {*lasts})), folder / "visits.csv")

    (start := folder / "peer-start").mkdir()
    (fine,) = trajectory.average(trajectory.reference_time)["mesh"]
    coarse = fine.to_pyvista().decimate(1 - 1280 / len(fine.cells))
    write_text(tl.read_shape(coarse), start / "template.vtk")
    for path in (folder / "visits").iterdir():
        write_text(tl.read_shape(path), path)
    # Spaced and sized as in the start for the real hippocampi. From much less, its transport fails.
    random = np.random.default_rng(0)
    grid = np.indices((3, 4, 4)).reshape(3, -1).T * 10.0
    np.savetxt(start / "control_points.txt", grid - grid.mean(0) + fine.points.mean(0).numpy())
    np.savetxt(start / "momenta.txt", random.normal(0, 0.14, (48, 3)))
    np.savetxt(start / "modulation.txt", random.normal(0, 0.08, (144, 4)))
    return truth


def write_text(shape: tl.Shape, path: Path) -> None:
    """The oldest form of legacy VTK, which the peer reads."""
    with path.open("w") as file:
        file.write("# vtk DataFile Version 3.0\nsimulated\nASCII\nDATASET POLYDATA\n")
        np.savetxt(
            file, shape.points, "%.5f", header=f"POINTS {len(shape.points)} float", comments=""
        )
        header = f"POLYGONS {len(shape.cells)} {4 * len(shape.cells)}"
        np.savetxt(file, np.insert(shape.cells.numpy(), 0, 3, 1), "%d", header=header, comments="")


def peer_iteration(folder: Path, parts: int = 4) -> float:
    """Deformetrica's memory grows with the cohort, so it takes this one in parts.

    Every part repeats the work that no subject changes, such as the geodesic. An iteration on two
    subjects costs more than that work, and is taken off for each repeat.
    """
    table = pd.read_csv(folder / "visits.csv", dtype={"subject": str})
    names, seconds = table["subject"].unique(), []
    for part in (names[:2], *(names[k::parts] for k in range(parts))):
        table[table["subject"].isin(part)].to_csv(path := folder / "part.csv", index=False)
        theirs = peers.run("deformetrica", "time_deformetrica.py", path, 1)
        figures = ", ".join(f"{name} {value:.3g}" for name, value in theirs.items())
        print(f"Deformetrica, {len(part)} subjects: {figures}", flush=True)
        seconds.append(float(theirs["iteration"]))
    return sum(seconds[1:]) - (parts - 1) * seconds[0]


def whole_fit(
    checks: Checks, folder: Path, truth: pd.DataFrame, distance: str, anatomy: str
) -> float:
    run = folder / distance
    seconds, gigabytes = time_fit(folder / "visits.csv", run, distance, anatomy)
    fit = tl.load(run)
    print(f"{distance}, anatomy {anatomy}: {seconds:.0f} s. {fit.verdict}")
    agreement = fit.individuals["time_shift"].corr(truth["time_shift"])
    checks.at_least("  correlation of time shifts with the truth", agreement, 0.9)
    checks.at_most("  peak memory, GB", gigabytes, 2)
    checks.at_most("  report, MB", (run / "report.html").stat().st_size / 1e6, 15)
    return seconds


def main() -> None:
    checks = Checks()
    with tempfile.TemporaryDirectory() as scratch:
        truth = write_study(folder := Path(scratch))
        ours, theirs = whole_fit(checks, folder, truth, "current", "own"), peer_iteration(folder)
    print(f"Deformetrica, one iteration on all: {theirs:.0f} s")
    checks.at_most("the whole fit, in peer iterations", ours / theirs, 0.2)
    checks.finish()


if __name__ == "__main__":
    main()
