"""A first fit, on simulated data, that ends with a picture."""

from pathlib import Path

from torchlong.api.fitting import fit
from torchlong.api.results import Fit
from torchlong.inference import synthetic
from torchlong.io.cohorts import write_cohort
from torchlong.io.runs import check_destination


def run_demo(folder: Path, overwrite: bool) -> tuple[Fit, float]:
    """Save the run, with its simulated data inside. Also gives the time shifts' correlation."""
    check_destination(folder, overwrite)
    simulated = synthetic.hippocampi()
    result = fit("shape", simulated.cohort, sources=2)
    result.save(folder, overwrite=overwrite)
    write_cohort(simulated.cohort, folder / "simulated.csv")
    return result, result.individuals["time_shift"].corr(simulated.individuals["time_shift"])
