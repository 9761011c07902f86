"""Time Deformetrica, as a black box, on a table of visits beside a ``peer-start`` folder.

Runs in the peer's environment. Prints one line of JSON.
"""

import contextlib
import csv
import json
import resource
import statistics
import sys
import tempfile
import time
import types
from collections import defaultdict
from pathlib import Path
from typing import Any


class Enough(BaseException):
    """Ends the estimation once its iterations are timed."""


def estimate(visits: Path, output: str, iterations: int) -> None:
    from deformetrica import Deformetrica, GpuMode

    folder, ages, files = visits.parent, defaultdict(list), defaultdict(list)
    with visits.open() as table:
        for row in csv.DictReader(table):
            ages[row["subject"]].append(float(row["age"]))
            files[row["subject"]].append({"shape": str(folder / row["mesh"])})
    start = folder / "peer-start"
    template = {
        "deformable_object_type": "SurfaceMesh",
        "attachment_type": "current",
        "kernel_type": "torch",
        "kernel_width": 5.0,
        "noise_std": 5.0,
        "filename": str(start / "template.vtk"),
        "noise_variance_prior_normalized_dof": 0.01,
        "noise_variance_prior_scale_std": None,
    }
    dataset = {
        "subject_ids": list(ages),
        "visit_ages": list(ages.values()),
        "dataset_filenames": list(files.values()),
    }
    model = {
        "deformation_kernel_type": "torch",
        "deformation_kernel_width": 10.0,
        "concentration_of_time_points": 5,
        "number_of_time_points": 6,
        "initial_control_points": str(start / "control_points.txt"),
        "initial_momenta": str(start / "momenta.txt"),
        "initial_modulation_matrix": str(start / "modulation.txt"),
        "dtype": "float32",
        "use_sobolev_gradient": True,
        "gpu_mode": GpuMode.NONE,
    }
    estimator = {
        "optimization_method_type": "McmcSaem",
        "max_iterations": iterations + 1,
        "sample_every_n_mcmc_iters": 1,
        "gpu_mode": GpuMode.NONE,
    }
    Deformetrica(output_dir=output).estimate_longitudinal_atlas(
        {"shape": template}, dataset, model, estimator
    )


def main(visits: Path, iterations: int) -> None:
    for name in ("deformetrica.gui", "torchvision", "torchvision.utils"):
        sys.modules[name] = types.ModuleType(name)
    from deformetrica.core.models.longitudinal_atlas import LongitudinalAtlas

    calls: list[tuple[str, float]] = []
    starts: list[float] = []
    likelihood = LongitudinalAtlas.compute_log_likelihood

    def timed(*arguments: Any, **keywords: Any) -> Any:
        kind = "gradient" if keywords.get("with_grad") else "likelihood"
        if kind != "gradient" and keywords.get("modified_individual_RER", "all") != "all":
            kind = "individual"
        began = time.perf_counter()
        # An iteration holds one run of calls that change individual effects alone, so the time from
        # one run to the next is an iteration, free of start-up and of writing the results.
        if kind == "individual" and not (calls and calls[-1][0] == kind):
            starts.append(began)
            if len(starts) > iterations:
                raise Enough
        result = likelihood(*arguments, **keywords)
        calls.append((kind, time.perf_counter() - began))
        return result

    LongitudinalAtlas.compute_log_likelihood = timed
    with tempfile.TemporaryDirectory() as output, contextlib.suppress(Enough):
        estimate(visits, output, iterations)
    if len(starts) != iterations + 1:
        raise RuntimeError(f"saw {len(starts)} iterations begin, not {iterations + 1}: {calls}")
    figures = {
        kind: statistics.median(seconds for name, seconds in calls if name == kind)
        for kind in ("likelihood", "individual", "gradient")
    }
    figures["iteration"] = (starts[-1] - starts[0]) / iterations
    figures["gigabytes"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print("\n" + json.dumps(figures))


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), int(sys.argv[2]))
