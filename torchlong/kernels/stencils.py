"""Add to and read from a cube of 8 × 8 × 8 nodes of a grid, a row of eight at a time.

These are written as LLVM vectors, since its vectoriser passes over loops this short. ``factors``
holds 24 numbers from ``first`` on: the cube's weights along each of the three axes.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

SIDE = 8

_VECTOR = ir.VectorType(ir.FloatType(), SIDE)
_FLAGS = ("contract",)


class _Rows:
    """Vector arithmetic on the flat float32 arrays among an intrinsic's arguments."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder = builder
        self.values = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(signature.args, arguments, strict=True)
        ]

    def shifted(self, pointer: Any, step: Any, count: int = 1) -> Any:
        return self.builder.gep(pointer, [self.builder.mul(step, step.type(count))])

    def load(self, pointer: Any) -> Any:
        return self.builder.load(self.builder.bitcast(pointer, _VECTOR.as_pointer()), align=4)

    def store(self, vector: Any, pointer: Any) -> None:
        self.builder.store(vector, self.builder.bitcast(pointer, _VECTOR.as_pointer()), align=4)

    def axes(self, pointer: Any, first: Any) -> tuple[list[Any], list[Any], Any]:
        """Each weight of the first two axes as a whole vector, and the third axis's as one."""
        start = self.shifted(pointer, first)
        places = [self.shifted(start, first.type(k)) for k in range(2 * SIDE + 1)]
        wholes = [self.whole(self.builder.load(place)) for place in places[:-1]]
        return wholes[:SIDE], wholes[SIDE:], self.load(places[-1])

    def shuffled(self, vector: Any, places: list[int]) -> Any:
        mask = ir.Constant(ir.VectorType(ir.IntType(32), SIDE), places)
        return self.builder.shuffle_vector(vector, vector, mask)

    def whole(self, number: Any) -> Any:
        vector = self.builder.insert_element(_VECTOR(ir.Undefined), number, ir.IntType(32)(0))
        return self.shuffled(vector, [0] * SIDE)

    def times(self, a: Any, b: Any) -> Any:
        return self.builder.fmul(a, b, flags=_FLAGS)

    def plus(self, a: Any, b: Any) -> Any:
        return self.builder.fadd(a, b, flags=_FLAGS)

    def dot(self, weights: list[Any], vectors: list[Any]) -> Any:
        return reduce(self.plus, map(self.times, weights, vectors))

    def total(self, vector: Any) -> Any:
        for gap in (4, 2, 1):
            vector = self.plus(vector, self.shuffled(vector, [k ^ gap for k in range(SIDE)]))
        return self.builder.extract_element(vector, ir.IntType(32)(0))


@intrinsic
def spread(
    _context: Any,
    grid: Any,
    corner: Any,
    plane: Any,
    row: Any,
    factors: Any,
    first: Any,
    amount: Any,
) -> tuple[Any, Callable[..., Any]]:
    """Add ``amount`` times the weights to the cube at ``corner``; the next two are strides."""

    def generate(*call: Any) -> Any:
        rows = _Rows(*call)
        grid, corner, plane, row, factors, first, amount = rows.values
        x, y, z = rows.axes(factors, first)
        z = rows.times(z, rows.whole(amount))
        sheet = [rows.times(weight, z) for weight in y]
        for i, weight in enumerate(x):
            start = rows.shifted(rows.shifted(grid, corner), plane, i)
            for j, line in enumerate(sheet):
                place = rows.shifted(start, row, j)
                rows.store(rows.plus(rows.load(place), rows.times(weight, line)), place)
        return call[0].get_dummy_value()

    whole = types.intp
    return types.none(grid, whole, whole, whole, factors, whole, types.float32), generate


@intrinsic
def gather(
    _context: Any,
    grid: Any,
    corner: Any,
    plane: Any,
    row: Any,
    factors: Any,
    slopes: Any,
    first: Any,
) -> tuple[Any, Callable[..., Any]]:
    """The cube's weighted sum, and the three sums that have ``slopes`` along one axis instead."""
    result = types.UniTuple(types.float32, 4)

    def generate(*call: Any) -> Any:
        rows = _Rows(*call)
        grid, corner, plane, row, factors, slopes, first = rows.values
        (x, y, z), (dx, dy, dz) = rows.axes(factors, first), rows.axes(slopes, first)
        plain, sloped = list[Any](), list[Any]()
        for half in (range(SIDE // 2), range(SIDE // 2, SIDE)):  # eight sums fit the registers
            for i in range(SIDE):
                start = rows.shifted(rows.shifted(grid, corner), plane, i)
                for j in half:
                    line = rows.load(rows.shifted(start, row, j))
                    for sums, weight in ((plain, x[i]), (sloped, dx[i])):
                        term = rows.times(weight, line)
                        sums[j : j + 1] = [rows.plus(sums[j], term) if i else term]
        flat = rows.dot(y, plain)
        pairs = (
            (flat, z),
            (rows.dot(y, sloped), z),
            (rows.dot(dy, plain), z),
            (flat, dz),
        )
        totals = [rows.total(rows.times(*pair)) for pair in pairs]
        return call[0].make_tuple(rows.builder, result, totals)

    whole = types.intp
    return result(grid, whole, whole, whole, factors, slopes, whole), generate


@intrinsic
def add_row(
    _context: Any, source: Any, first: Any, target: Any, place: Any
) -> tuple[Any, Callable[..., Any]]:
    """``target[place : place + 8] += source[first : first + 8]``."""

    def generate(*call: Any) -> Any:
        rows = _Rows(*call)
        start, end = rows.shifted(*rows.values[:2]), rows.shifted(*rows.values[2:])
        rows.store(rows.plus(rows.load(start), rows.load(end)), end)
        return call[0].get_dummy_value()

    return types.none(source, types.intp, target, types.intp), generate
