"""What one iteration of a shape fit asks of a GPU, counted on the pretend one."""

from typing import Any
from unittest import mock

import pandas as pd
import pretend
import synthetic
import torch
from common import Checks
from iterations import bound

import torchlong as tl
from torchlong.sampler import saem
from torchlong.sampler.settings import Settings


def count_iteration(
    table: pd.DataFrame, copies: int, by_line: bool = False, **options: Any
) -> pretend.Counts:
    """With each subject so many times, all in one chunk, from a start found on the CPU."""
    device, few = pretend.install(), tl.read_cohort(table)
    many = [table.assign(subject=f"{k:03d}" + table["subject"]) for k in range(copies)]
    cohort, model = tl.read_cohort(pd.concat(many)), tl.ShapeModel(**options)
    start = bound(model, few).start
    start |= {name: x.repeat(copies, 1) for name, x in start.items() if name.endswith(" rows")}
    with mock.patch("torchlong.chunks.CPU_BYTES", 2**40):
        problem = bound(model, cohort, (), device, {k: x.to(device) for k, x in start.items()})
    settings = Settings(**problem.schedule | {"start_rounds": 0})
    generator = torch.Generator(device).manual_seed(0)
    state = saem.start(problem.density, problem.latent, problem.parameters, settings)
    for block in problem.density.blocks:  # each finds its inverse basis once
        block.coordinates(block.prior_mean)
    state, _ = saem.iterate(state, settings, 2, 1, generator)  # the first finds some curvatures
    with pretend.counting(by_line) as counts:
        state, _ = saem.iterate(state, settings, 3, 1, generator)
    assert all(x.isfinite().all() for x in state.statistics.values())
    return counts


def main() -> None:
    checks, table = (
        Checks(),
        synthetic.hippocampi(10, 7, sources=4, triangles=1884).cohort.to_frame(),
    )
    for anatomy in ("own", "sources"):
        options = {"deformation_width": 10, "distance_width": 5, "template": table["mesh"][0]}
        found = count_iteration(table, 10, anatomy=anatomy, sources=4, **options)
        print(f"700 visits of {len(table['mesh'][0].points)} vertices, anatomy {anatomy}")
        checks.at_most("  launches", found.launches.total(), 1500)
        checks.at_most("  waits for the host", found.waits.total(), 5)
        checks.at_most("  GB moved", found.moved / 1e9, 10)
    checks.finish()


if __name__ == "__main__":
    main()
