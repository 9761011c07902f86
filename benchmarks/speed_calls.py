"""What one iteration of a shape fit asks of torch, on the paths that a GPU takes.

Run by itself, it prints the counts for two sizes of cohort.
"""

import itertools
from collections import Counter
from contextlib import nullcontext
from typing import Any, NamedTuple
from unittest import mock

import pandas as pd
import synthetic
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchlong as tl
from torchlong.models.catalogue import bind
from torchlong.models.visits import Visits
from torchlong.sampler import saem
from torchlong.sampler.settings import Settings

READS = {"item", "tolist", "__bool__", "__int__", "__float__", "__index__", "cpu", "nonzero"}
NUMPY = {"numpy", "__array__", "from_numpy"}
CHECKED = {"_linalg_eigh", "_linalg_svd", "_linalg_check_errors"}  # CUDA waits for their status
PRODUCTS = {"mm", "bmm", "addmm", "baddbmm", "convolution"}  # which TF32 may serve


class Counts(NamedTuple):
    """``functions`` are Python's calls; ``operators`` are torch's own, backward passes included."""

    functions: Counter[str]
    operators: Counter[str]
    low_products: list[str]
    misfit: torch.Tensor
    start: dict[str, torch.Tensor]

    @property
    def reads(self) -> int:
        return sum(self.functions[x] for x in READS) + sum(self.operators[x] for x in CHECKED)


def count_iteration(
    table: pd.DataFrame, copies: int, backend: str, start: dict | None = None, **options: Any
) -> Counts:
    """With each subject so many times, all in one chunk."""
    cohort = tl.read_cohort(
        pd.concat([table.assign(subject=f"{k}" + table["subject"]) for k in range(copies)])
    )
    model = tl.ShapeModel(sources=1, backend=backend, template=cohort.shapes[0], **options)
    functions, operators, low = Counter[str](), Counter[str](), []

    class Functions(TorchFunctionMode):
        def __torch_function__(
            self, function: Any, _: Any, given: Any = (), named: Any = None
        ) -> Any:
            functions[function.__name__] += 1
            return function(*given, **(named or {}))

    class Operators(TorchDispatchMode):
        def __torch_dispatch__(
            self, function: Any, _: Any, given: Any = (), named: Any = None
        ) -> Any:
            operators[name := function.overloadpacket.__name__] += 1
            if name in PRODUCTS and given[0].dtype == torch.float32:
                low.append(name)
            return function(*given, **(named or {}))

    reductions: Any = nullcontext(mock.Mock())
    if backend == "keops":
        from torchlong.kernels import keops

        reductions = mock.patch.object(keops, "_sum", wraps=keops._sum)
    # The dense sums would split themselves to suit a CPU's cache.
    whole = mock.patch.dict("torchlong.kernels.dense.PAIRS_PER_CHUNK", cpu=2**40)
    with mock.patch("torchlong.chunks.CPU_BYTES", 2**40), whole:
        problem = bind(model, cohort, Visits.of(cohort, torch.device("cpu")), start)
        settings = Settings(**problem.schedule | {"start_rounds": 0})
        generator = torch.Generator().manual_seed(0)
        state = saem.start(problem.density, problem.latent, problem.parameters, settings)
        with torch.device("meta"), reductions as calls, Functions(), Operators():
            state, _ = saem.iterate(state, settings, 1, None, generator)
    functions["reduction"] = calls.call_count
    return Counts(functions, operators, low, state.statistics["squared_residuals"], problem.start)


def main() -> None:
    table = synthetic.hippocampi(4, 2, triangles=150).cohort.to_frame()
    for anatomy, backend in itertools.product(("own", "sources"), ("torch", "keops")):
        for copies in (1, 4):
            options = {"anatomy": anatomy, "deformation_width": 10, "distance_width": 10}
            found = count_iteration(table, copies, backend, **options)
            print(
                f"{anatomy}, {backend}, {4 * copies} subjects: "
                f"{found.operators.total()} operators, "
                f"{found.functions['reduction']} KeOps reductions, {found.reads} reads by the host"
            )


if __name__ == "__main__":
    main()
