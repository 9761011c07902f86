"""The processor's peak in float32: fused multiply-adds that touch no memory.

A large matrix product can fall well short of it, where the BLAS is tuned for another make.
"""

import timeit
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

CHAINS = 12  # independent, so that none waits for its last result
STEPS = 20_000_000


def _chains(lanes: int) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        vector = ir.VectorType(ir.FloatType(), lanes)
        fused = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{lanes}f32"
        )
        starts = (vector([2.0 + k + lane / lanes for lane in range(lanes)]) for k in range(CHAINS))
        slots = [cgutils.alloca_once_value(builder, start) for start in starts]
        factor = vector([0.999] * lanes)
        with cgutils.for_range(builder, given[0]):
            for slot in slots:
                builder.store(builder.call(fused, [builder.load(slot), factor, factor]), slot)
        total = ir.FloatType()(0)
        for slot in slots:  # every lane is used, or the compiler would drop it
            for lane in range(lanes):
                value = builder.extract_element(builder.load(slot), ir.IntType(32)(lane))
                total = builder.fadd(total, value)
        return total

    loop = intrinsic(lambda _, steps: (numba.float32(numba.int64), generate))
    return numba.njit(nogil=True)(lambda steps: loop(steps))


def operations_per_second(threads: int) -> float:
    """At the best width of vector."""

    def rate(lanes: int) -> float:
        work = _chains(lanes)
        with ThreadPoolExecutor(threads) as pool:
            taken = timeit.repeat(lambda: [*pool.map(work, [STEPS] * threads)], number=1, repeat=20)
        return 2 * lanes * CHAINS * STEPS * threads / min(taken)

    return max(map(rate, (4, 8, 16)))
