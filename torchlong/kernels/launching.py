"""Run a compiled task for each of many indices, on torch's own threads.

The threaded loop calls its task by address. Were the task written inside it, numba would compile
all that the task calls three times over, which would double the wait before a first fit.
"""

from typing import Any

import numba
import numpy as np
import torch
from numba import njit, prange, types
from numba.extending import intrinsic
from torch import Tensor

from torchlong.threads import forked

# Only the explicit loop is threaded; numba's other passes would add compile time alone.
_OTHERS = ("comprehension", "reduction", "setitem", "numpy", "stencil", "fusion", "inplace_binop")
_addresses: dict[tuple[Any, ...], int] = {}


def launch(task: Any, count: int, *arguments: Any) -> None:
    """``task(index, *arguments)`` for each index. Both libraries' thread counts stay as found."""
    values = tuple(
        a.detach().contiguous().numpy() if isinstance(a, Tensor) else a for a in arguments
    )
    key = task, *((x.dtype, x.ndim) if isinstance(x, np.ndarray) else type(x) for x in values)
    if key not in _addresses:
        task.compile(signature := (types.intp, *map(numba.typeof, values)))
        found = task.overloads[signature]
        _addresses[key] = found.library.get_pointer_to_function(found.fndesc.llvm_func_name)

    failed = np.zeros(1, bool)
    (_run_in_turn if forked.is_set() else _run_on_threads)(_addresses[key], count, values, failed)
    if failed[0]:  # they check no bounds and no divisions, so nothing else can go wrong
        raise MemoryError("There is not enough memory for the kernel sums of these shapes.")


def _run_on_threads(*arguments: Any) -> None:
    threads = torch.get_num_threads()
    previous = numba.get_num_threads()  # the first call resets OpenMP's count, which torch shares
    numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
    try:
        _run(*arguments)
    finally:
        numba.set_num_threads(previous)
        if torch.get_num_threads() != threads:
            torch.set_num_threads(threads)


@njit(cache=True, no_cfunc_wrapper=True)
def _run_in_turn(address: int, count: int, arguments: tuple[Any, ...], failed: Any) -> None:
    for index in range(count):
        failed[0] |= _call(address, index, arguments)


@njit(parallel={"prange": True, **dict.fromkeys(_OTHERS, False)}, cache=True, no_cfunc_wrapper=True)
def _run(address: int, count: int, arguments: tuple[Any, ...], failed: Any) -> None:
    for index in prange(count):
        if _call(address, index, arguments):
            failed[0] = True


@intrinsic
def _call(_context: Any, _address: Any, _index: Any, arguments: Any) -> Any:
    """Whether the task raised an error."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, index, packed = values
        kinds, convention = (types.intp, *arguments), context.call_conv
        task = builder.inttoptr(
            address, convention.get_function_type(types.none, kinds).as_pointer()
        )
        given = [index, *(builder.extract_value(packed, k) for k in range(len(arguments)))]
        return convention.call_function(builder, task, types.none, kinds, given)[0].is_error

    return types.boolean(types.intp, types.intp, arguments), generate
