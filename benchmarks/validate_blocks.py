"""Whole fits of every curve with every other block, each beside the fit that lacks the block.

The cohort has what the block is for. Classes and visit covariates add parameters to a model, so
they must raise its likelihood; the planted effect of the visit covariate must be found; and no
planted class may be doubted. Name some curves to run only those.
"""

import sys
import time
import warnings

import numpy as np
from every_block import BLOCKS, CURVES, MORE_BLOCKS, WHOLE, study

import torchlong as tl

SUBJECTS = 60
NESTED = {
    "classes": "classes",
    "visit covariates": "visit_covariates",
    "combined noise": "noise_law",
}


def faults(curve: str, blocks: list[str]) -> list[str]:
    model, table, options = study(curve, blocks, SUBJECTS)
    began, found = time.perf_counter(), []
    fit = tl.fit(model, table, progress=False, **options)
    line = f"{curve}, {' + '.join(blocks)}: {time.perf_counter() - began:.0f} s"
    found += [fit.verdict] * (not fit.converged)
    if len(blocks) == 1 and (option := NESTED.get(blocks[0])):
        plain = {name: x for name, x in options.items() if name != option}
        gain = fit.log_likelihood - tl.fit(model, table, progress=False, **plain).log_likelihood
        line += f", gains {gain:.1f}"
        found += ["it is below the model that it contains"] * (gain < -0.2)
    if "classes" in blocks:
        agreement = np.mean(fit.individuals["class"] == 1 + np.arange(SUBJECTS) % 2)
        line += f", {max(agreement, 1 - agreement):.0%} in their class"
        found += [text for text in fit.warnings if text.startswith("Class")]
    if "visit covariates" in blocks:
        lower = fit.summary().filter(like="visit_effect[tired]", axis=0)["lower"]
        found += ["it misses the visit covariate's effect"] * int((lower <= 0).any())
    print(line, *found, sep="; ", flush=True)
    return found


def main() -> None:
    warnings.simplefilter("ignore")
    each = [*([block] for block in (*BLOCKS, *MORE_BLOCKS)), *WHOLE]
    found = [faults(curve, blocks) for curve in sys.argv[1:] or CURVES for blocks in each]
    print(f"{sum(map(bool, found))} of {len(found)} fits are at fault.")
    sys.exit(any(found))


if __name__ == "__main__":
    main()
