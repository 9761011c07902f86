"""What each process does in test_workers.py: fit the folder's cohorts, and note what crossed."""

import json
import sys
import warnings
from pathlib import Path

import torch
from common_draws import common_draws
from torch import distributed

import torchlong as tl
from torchlong.io.shapes import columns
from torchlong.sampler import saem
from torchlong.viz.report import content

CASES = {
    "scores": ("logistic", {"covariates": "carrier,schooling", "sources": 1, "iterations": 300}),
    "tract": ("linear", {"sources": 3}),
    "tumours": ("piecewise-logistic", {"iterations": 60}),
    "outlines": ("shape", {"sources": 2, "deformation_width": 1.0, "iterations": 40}),
}

BOTH = {"features": "mesh,twin,score", "covariates": "carrier", "sources": 1, "iterations": 100}

PARTS = {"slopes": "free", "classes": 2, "event": "end,died", "visit_covariates": "practised"}
PARTS |= {"features": "score", "noise_law": "student", "censor": "score=3:", "iterations": 120}


def main(folder):
    warnings.simplefilter("ignore", tl.ConvergenceWarning)
    opened, sizes = [], []
    read, iterate, reduce = columns.open_shape, saem.iterate, distributed.all_reduce

    def reading(path, label):
        opened.append(path.name)
        return read(path, label)

    def iterating(*arguments):
        sizes.clear()
        distributed.all_reduce = lambda x, **rest: (sizes.append(x.numel()), reduce(x, **rest))
        result = iterate(*arguments)
        distributed.all_reduce = reduce
        return result

    columns.open_shape, saem.iterate = reading, iterating
    content.report, seen = lambda result: "", {}
    for name, (model, options) in CASES.items():
        fit = tl.fit(
            model, folder / f"{name}.csv", out=folder / f"{name} run", distributed=True, **options
        )
        seen[name] = {"parameters": fit.parameters, "subjects": len(fit.individuals)}
        seen[name]["sent"] = sum(sizes)
    seen["opened"] = sorted(opened)

    with common_draws():
        tl.fit("shape", folder / "both.csv", out=folder / "both run", distributed=True, **BOTH)

    tl.fit("linear", folder / "parts.csv", out=folder / "parts run", distributed=True, **PARTS)

    model, options = CASES["scores"]
    tl.fit(model, folder / "few.csv", distributed=True, **options | {"iterations": 2})
    seen["sent by few"] = sum(sizes)
    try:
        tl.fit("shape", folder / "broken.csv", distributed=True)
    except tl.InputError as error:
        seen["refusal"] = str(error)
    (folder / f"{distributed.get_rank()}.json").write_text(json.dumps(seen))


if __name__ == "__main__":
    torch.set_num_threads(1)
    main(Path(sys.argv[1]))
