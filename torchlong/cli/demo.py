"""A first fit, on simulated data, that ends with a picture."""

from pathlib import Path

import numpy as np
import pandas as pd

from torchlong.api.results import Fit
from torchlong.data import phantoms
from torchlong.io.cohorts import read_cohort
from torchlong.io.exports import write_cohort
from torchlong.io.shapes.files import read_shape
from torchlong.progress import showing
from torchlong.shapes import rates
from torchlong.training.jobs import Job
from torchlong.training.run import train
from torchlong.viz.labels import number


def with_surfaces(table: pd.DataFrame) -> pd.DataFrame:
    """The visits of some phantoms, with the ``mesh`` of each mask."""
    import nibabel

    images = (nibabel.Nifti1Image(x.astype(np.uint8), phantoms.affine()) for x in table["mask"])
    return table[["subject", "age"]].assign(mesh=[read_shape(image) for image in images])


def run_demo(folder: Path, overwrite: bool) -> tuple[Fit, str]:
    """Save the run, with its simulated data inside. Also says how it compares with volumetry."""
    table = phantoms.phantoms()
    cohort = read_cohort(with_surfaces(table))
    job = Job.of("shape", cohort, sources=2, align="rigid")
    with showing(True):
        fit = Fit(train(job, folder, False, overwrite))
    write_cohort(cohort, folder / "simulated.csv", overwrite=True)

    counts = table.assign(time=table["age"], voxels=table["mask"].map(np.sum), weight=1.0)
    slopes, truth = rates.own_slopes(counts, "voxels")["slope"], table.groupby("subject")["pace"]
    paces = fit.individuals.set_index("subject")["log_acceleration"]
    ours, theirs = (x.corr(truth.first(), "spearman") for x in (paces, -slopes))
    return fit, (
        f"Counting voxels gives {number(slopes.mean())} mm³ per year. The rank correlation with "
        f"the simulated paces is {ours:.2f} for the fit, and {theirs:.2f} for those counts."
    )
