"""A first fit, on simulated data, that ends with a picture."""

from pathlib import Path

from torchlong.api.jobs import Job
from torchlong.api.results import Fit
from torchlong.api.training import train
from torchlong.inference import synthetic
from torchlong.io.exports import write_cohort


def run_demo(folder: Path, overwrite: bool) -> tuple[Fit, float]:
    """Save the run, with its simulated data inside. Also gives the time shifts' correlation."""
    simulated = synthetic.hippocampi()
    result = Fit(
        train(
            Job.of("shape", simulated.cohort, sources=2, length_unit="mm"),
            True,
            folder,
            False,
            overwrite,
        )
    )
    write_cohort(simulated.cohort, folder / "simulated.csv", overwrite=True)
    return result, result.individuals["time_shift"].corr(simulated.individuals["time_shift"])
