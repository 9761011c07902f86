"""Gather and scatter that add in a repeatable order, so that one seed gives one result.

Torch has two forms of each, and each form is repeatable on one kind of device only; see the notes
of ``torch.use_deterministic_algorithms``.
"""

from torch import Tensor


def gather_rows(values: Tensor, indices: Tensor) -> Tensor:
    """``values[..., indices, :]``."""
    return values.index_select(-2, indices) if values.is_cpu else values[..., indices, :]


def sum_rows(values: Tensor, indices: Tensor, count: int) -> Tensor:
    """``(count, ...)``: the sum of the entries of ``values`` that have each index."""
    zeros = values.new_zeros(count, *values.shape[1:])
    if not values.is_cpu:
        return zeros.index_put((indices,), values, accumulate=True)
    return zeros.index_add(0, indices, values)
