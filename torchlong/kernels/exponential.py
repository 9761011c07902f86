"""The Gaussian of an offset, in a form that LLVM can vectorise."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic, overload

# Everything but the promise that no NaN occurs: a proposal that blew up must come out as NaN.
FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}

# Coordinates are multiplied by SCALE / width, which turns exp(-d² / width²) into 2^(-d²).
SCALE = math.sqrt(math.log2(math.e))
SLOPE = -2 * math.log(2)  # of 2^-d², per unit of d

# The degree-5 polynomial that meets 2^f at the Chebyshev nodes of [-½, ½]; it errs by 1e-7.
_C0, _C1, _C2, _C3, _C4, _C5 = (
    np.polynomial.Chebyshev.interpolate(np.exp2, 5, domain=(-0.5, 0.5))
    .convert(kind=np.polynomial.Polynomial)
    .coef.astype(np.float32)
)
_LOWEST = np.float32(-58.0)  # keeps products with small weights clear of denormals


def gaussian(d0: float, d1: float, d2: float) -> float:
    """``2^-(d0² + d1² + d2²)``, in the precision of its arguments."""
    return math.exp(-math.log(2.0) * (d0 * d0 + d1 * d1 + d2 * d2))


@intrinsic
def _power_of_two(_context: Any, _whole: Any) -> Any:
    """``2^whole`` for a float32 that holds an integer, written into the exponent's bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        integer = context.get_value_type(types.int32)
        biased = builder.add(builder.fptosi(arguments[0], integer), integer(127))
        return builder.bitcast(builder.shl(biased, integer(23)), arguments[0].type)

    return types.float32(types.float32), generate


@intrinsic
def widen(_context: Any) -> Any:
    """Let the calling function use the processor's widest vectors, which LLVM avoids on Intel's.

    It is then never inlined, which would lose that, and have it compiled again in each caller.
    """

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        # llvmlite's own add() knows only the attributes that have no value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return types.none(), generate


@overload(gaussian, jit_options={"fastmath": FAST_MATH, "forceinline": True}, strict=False)
def _compile_gaussian(d0: Any, d1: Any, d2: Any) -> Callable[..., Any]:
    def single(d0: Any, d1: Any, d2: Any) -> Any:
        exponent = -(d0 * d0) - d1 * d1 - d2 * d2
        exponent = _LOWEST if exponent < _LOWEST else exponent
        whole = np.rint(exponent)
        f = exponent - whole
        fraction = _C0 + f * (_C1 + f * (_C2 + f * (_C3 + f * (_C4 + f * _C5))))
        return fraction * _power_of_two(whole)

    return single if d0 == types.float32 else gaussian
