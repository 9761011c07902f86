"""The CPU kernel's pairs per second beside the other ways to sum them, and beside the peak."""

import timeit
from collections.abc import Callable
from functools import partial

import torch
from common import Checks
from peak import operations_per_second

from torchlong.geometry import GaussianKernel

SHAPES, ROWS, COLUMNS = 64, 1280, 720
# Per pair: 3 for the offset, 5 for its square, 12 for the exponential, 5 for the weights' product
# and 2 to add the term. Rounding, clamping and the integer steps are not counted.
OPERATIONS = 27


def plain(x: torch.Tensor, a: torch.Tensor, y: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
    """By coordinates, which is the form that torch.compile makes fastest."""
    x, a, y, b = (tensor.permute(2, 0, 1).contiguous() for tensor in (x, a, y, b))
    squares = sum((x[k, :, :, None] - y[k, :, None]).square() for k in range(3))
    dots = sum(a[k, :, :, None] * b[k, :, None] for k in range(3))
    return (torch.exp(-squares) * dots).sum(2).double().sum(1)


def best(work: Callable[[], object], repeat: int) -> float:
    work()
    return min(timeit.repeat(work, number=1, repeat=repeat))


def main() -> None:
    generator, checks = torch.Generator().manual_seed(0), Checks()
    sizes = (ROWS, ROWS, COLUMNS, COLUMNS)
    tensors = [2 * torch.rand(SHAPES, size, 3, generator=generator) for size in sizes]
    exact = GaussianKernel(1.0, "torch").product(*(x.double() for x in tensors))
    ways = {name: GaussianKernel(1.0, name).product for name in ("numba", "keops", "torch")}
    peak = operations_per_second(torch.get_num_threads())
    print(f"Peak in float32 on {torch.get_num_threads()} threads: {peak / 1e9:.0f} GFLOP/s")
    for name, way in (ways | {"torch.compile": torch.compile(plain)}).items():
        rate = (
            SHAPES
            * ROWS
            * COLUMNS
            / best(partial(way, *tensors), 5 if name in ("keops", "torch") else 100)
        )
        print(f"{name}: {rate / 1e9:.3g} billion pairs/s, {OPERATIONS * rate / peak:.1%} of peak")
        checks.at_most("  relative error", (way(*tensors) / exact - 1).abs().max().item(), 1e-5)
    checks.finish()


if __name__ == "__main__":
    main()
