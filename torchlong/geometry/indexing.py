"""Gather and scatter that add in a repeatable order, so that one seed gives one result.

Torch has two forms of each, and each form is repeatable on one kind of device only; see the notes
of ``torch.use_deterministic_algorithms``.
"""

import torch
from torch import Tensor


def gather_rows(values: Tensor, indices: Tensor) -> Tensor:
    """``values[..., indices, :]``."""
    return values.index_select(-2, indices) if values.is_cpu else values[..., indices, :]


def rows_of(values: Tensor, sets: Tensor, indices: Tensor) -> Tensor:
    """``(q, m, k)``: from ``values (sets, n, k)``, the rows ``indices (q, m)`` of ``sets (q,)``."""
    places = indices + values.shape[1] * sets[:, None]
    return gather_rows(values.flatten(0, 1), places.flatten()).unflatten(0, places.shape)


def every(values: Tensor) -> Tensor:
    """The indices along their first axis, on their device."""
    return torch.arange(len(values), device=values.device)


def sum_rows(values: Tensor, indices: Tensor, count: int) -> Tensor:
    """``(count, ...)``: the sum of the entries of ``values`` that have each index."""
    zeros = values.new_zeros(count, *values.shape[1:])
    if not values.is_cpu:
        return zeros.index_put((indices,), values, accumulate=True)
    return zeros.index_add(0, indices, values)
