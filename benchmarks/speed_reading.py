"""Time and memory of reading, mending and saving, at a usual size and at ten times that."""

import gc
import tempfile
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path
from timeit import timeit

import nibabel
import nrrd
import numpy as np
import pandas as pd
import pyreadstat
import pyvista as pv
import rdata
from common import Checks

import torchlong as tl
from torchlong.data.repair import repair

Work = Callable[[], object]


def scores(count: int) -> pd.DataFrame:
    random = np.random.default_rng(0)
    values = pd.DataFrame(random.random((count, 4)).round(4), columns=list("abcd"))
    return values.assign(id=np.arange(count) // 5, age=random.uniform(60, 90, count), sex="F")


def text_table(folder: Path, scale: int) -> Work:
    scores(10_000 * scale).to_csv(folder / "a.csv", sep=";", decimal=",", index=False)
    return lambda: tl.read_cohort(folder / "a.csv")


def workbook(folder: Path, scale: int) -> Work:
    scores(2_000 * scale).to_excel(folder / "a.xlsx", index=False)
    return lambda: tl.read_cohort(folder / "a.xlsx")


def package(name: str, write: Callable[[pd.DataFrame, str], object]) -> Callable[[Path, int], Work]:
    def make(folder: Path, scale: int) -> Work:
        write(scores(10_000 * scale).astype({"sex": object}), str(folder / name))
        return lambda: tl.read_cohort(folder / name)

    return make


def layout(is_wide: bool) -> Callable[[Path, int], Work]:
    """With all that a check looks for."""

    def make(_: Path, scale: int) -> Work:
        table = scores(10_000 * scale).drop(columns="sex")
        if is_wide:
            table = table.set_index(["id", table.index % 5]).unstack()
            table = table.set_axis([f"{name}_v{k}" for name, k in table], axis=1)
        else:
            table = table.melt(["id", "age"])
        return lambda: tl.check(table)

    return make


def ball(triangles: int) -> pv.PolyData:
    side = round((triangles / 2) ** 0.5)
    return pv.Sphere(theta_resolution=side, phi_resolution=side + 2).scale([2, 1, 0.6])


def mesh(suffix: str) -> Callable[[Path, int], Work]:
    def make(folder: Path, scale: int) -> Work:
        surface, path = ball(20_000 * scale), folder / f"a{suffix}"
        if suffix == ".off":
            rows = [*surface.points, *surface.faces.reshape(-1, 4)]
            lines = (" ".join(map(str, row)) for row in rows)
            path.write_text("\n".join(["OFF", f"{surface.n_points} {surface.n_cells} 0", *lines]))
        else:
            surface.save(path)
        return lambda: repair(tl.read_shape(folder / f"a{suffix}"))

    return make


def volume(name: str) -> Callable[[Path, int], Work]:
    def make(folder: Path, scale: int) -> Work:
        side = round(128 * scale ** (1 / 3))
        x, y, z = np.ogrid[(slice(-1, 1, side * 1j),) * 3]
        voxels = (x**2 + y**2 + z**2 < 0.1).astype("uint8")
        if name.endswith(".nrrd"):
            nrrd.write(str(folder / name), voxels, {"space": "RAS", "space directions": np.eye(3)})
        else:
            nibabel.save(nibabel.Nifti1Image(voxels, np.eye(4)), folder / name)
        return lambda: tl.read_shape(folder / name)

    return make


def alignment(folder: Path, scale: int) -> Work:
    shapes = [ball(700).rotate_z(k % 20).translate([k, 0, 0]) for k in range(30 * scale)]
    table = pd.DataFrame({"id": np.arange(len(shapes)) // 3, "age": np.arange(len(shapes))})
    table["mesh"] = [tl.read_shape(shape) for shape in shapes]
    return lambda: tl.prepare(table)


CASES = {
    "CSV, 10,000 rows": text_table,
    "Excel, 2,000 rows": workbook,
    "gzip, 10,000 rows": package("a.csv.gz", lambda table, path: table.to_csv(path, index=False)),
    "Stata, 10,000 rows": package("a.dta", pyreadstat.write_dta),
    "SPSS, 10,000 rows": package("a.sav", pyreadstat.write_sav),
    "SAS, 10,000 rows": package("a.xpt", pyreadstat.write_xport),
    "R, 10,000 rows": package("a.rds", lambda table, path: rdata.write_rds(path, table)),
    "Parquet, 10,000 rows": package("a.parquet", pd.DataFrame.to_parquet),
    "a check of a row per subject, 10,000 visits": layout(True),
    "a check of a row per parameter, 10,000 visits": layout(False),
    "VTK, 20,000 triangles": mesh(".vtk"),
    "PLY, 20,000 triangles": mesh(".ply"),
    "OFF, 20,000 triangles": mesh(".off"),
    "NIfTI, 128³ voxels": volume("a.nii.gz"),
    "NRRD, 128³ voxels": volume("a.nrrd"),
    "alignment, 30 meshes": alignment,
}


def seconds_in_turns(works: list[Work]) -> np.ndarray:
    """Each one's median of three times. They take turns, so that all meet the same drift."""
    return np.median([[timeit(work, gc.enable, number=1) for work in works] for _ in range(3)], 0)


def peak_memory(work: Work) -> int:
    """Of Python and numpy."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> None:
    warnings.simplefilter("ignore", tl.DataWarning)
    checks = Checks()
    for name, make in CASES.items():
        with tempfile.TemporaryDirectory() as usual, tempfile.TemporaryDirectory() as large:
            works = [make(Path(usual), 1), make(Path(large), 10)]
            seconds, longer = seconds_in_turns(works)
            size, larger = map(peak_memory, works)
        print(f"{name}: {seconds:.3g} s, {size / 1e6:.3g} MB")
        checks.at_most("  ten times as large, time", longer / seconds, 15)
        checks.at_most("  ten times as large, memory", larger / size, 15)
    checks.finish()


if __name__ == "__main__":
    main()
