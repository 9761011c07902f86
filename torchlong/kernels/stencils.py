"""Add to and read from a cube of 8 × 8 × 8 nodes of a grid, two rows of eight at a time.

These are written as LLVM vectors, since its vectoriser passes over loops this short. A cube's eight
rows of one plane follow one another in memory. ``factors`` holds 24 numbers from ``first`` on: the
cube's weights along each of the three axes.
"""

from collections.abc import Callable
from functools import reduce
from itertools import accumulate
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import unpack_tuple
from numba.extending import intrinsic

SIDE = 8

_LANES = 2 * SIDE
_PAIRS = range(SIDE // 2)  # of rows in a plane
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

    def pair(self, corner: Any, plane: Any, i: int, j: int) -> Any:
        """Where the pair of rows ``j`` of the plane ``i`` starts."""
        return self.shifted(self.shifted(corner, plane, i), plane.type(_LANES), j)

    def load(self, pointer: Any, lanes: int = _LANES) -> Any:
        kind = ir.VectorType(ir.FloatType(), lanes)
        return self.builder.load(self.builder.bitcast(pointer, kind.as_pointer()), align=4)

    def store(self, vector: Any, pointer: Any) -> None:
        self.builder.store(vector, self.builder.bitcast(pointer, vector.type.as_pointer()), align=4)

    def axes(self, pointer: Any, first: Any) -> tuple[list[Any], list[Any], Any]:
        """The weights as whole vectors: by plane, by pair of rows, and along a pair of rows."""
        places = [self.shifted(self.shifted(pointer, first), first.type(k)) for k in range(24)]
        y, z = self.load(places[SIDE], SIDE), self.load(places[2 * SIDE], SIDE)
        return (
            [self.whole(self.builder.load(place)) for place in places[:SIDE]],
            [self.shuffled(y, [2 * j] * SIDE + [2 * j + 1] * SIDE) for j in _PAIRS],
            self.shuffled(z, [*range(SIDE)] * 2),
        )

    def shuffled(self, vector: Any, places: list[int], second: Any = None) -> Any:
        mask = ir.Constant(ir.VectorType(ir.IntType(32), len(places)), places)
        return self.builder.shuffle_vector(vector, second or vector, mask)

    def whole(self, number: Any) -> Any:
        empty = ir.VectorType(ir.FloatType(), _LANES)(ir.Undefined)
        vector = self.builder.insert_element(empty, number, ir.IntType(32)(0))
        return self.shuffled(vector, [0] * _LANES)

    def times(self, a: Any, b: Any) -> Any:
        return self.builder.fmul(a, b, flags=_FLAGS)

    def plus(self, a: Any, b: Any) -> Any:
        return self.builder.fadd(a, b, flags=_FLAGS)

    def dot(self, weights: list[Any], vectors: list[Any]) -> Any:
        return reduce(self.plus, map(self.times, weights, vectors))

    def totals(self, vectors: list[Any]) -> Any:
        """One vector of the sums of four, which are folded together to share the steps."""
        for run in (8, 4, 2, 1):
            lanes = vectors[0].type.count * min(2, len(vectors))
            halves = [[k for k in range(lanes) if k // run % 2 == half] for half in (0, 1)]
            vectors = [
                self.plus(*(self.shuffled(a, half, b) for half in halves))
                for a, b in zip(vectors[::2], vectors[1::2] or vectors, strict=True)
            ]
        return vectors[0]


@intrinsic
def spread(
    _context: Any, grid: Any, corner: Any, plane: Any, factors: Any, firsts: Any, amounts: Any
) -> tuple[Any, Callable[..., Any]]:
    """Add to the cube at ``corner``, whose planes are so far apart, the weights of a few triangles.

    Each is multiplied by its amount. Storing the cube costs more than the arithmetic of one.
    """

    def generate(*call: Any) -> Any:
        rows = _Rows(*call)
        grid, corner, plane, factors, *tuples = rows.values
        terms = []
        for first, amount in zip(*(unpack_tuple(rows.builder, x) for x in tuples), strict=True):
            x, y, z = rows.axes(factors, first)
            z = rows.times(z, rows.whole(amount))
            terms.append((x, [rows.times(weight, z) for weight in y]))
        for i in range(SIDE):
            for j in _PAIRS:
                place = rows.pair(rows.shifted(grid, corner), plane, i, j)
                parts = (rows.times(x[i], sheet[j]) for x, sheet in terms)
                rows.store(reduce(rows.plus, parts, rows.load(place)), place)
        return call[0].get_dummy_value()

    return types.none(grid, types.intp, types.intp, factors, firsts, amounts), generate


@intrinsic
def gather(
    _context: Any, grid: Any, corner: Any, plane: Any, factors: Any, offsets: Any, first: Any
) -> tuple[Any, Callable[..., Any]]:
    """The cube's weighted sum, and its slopes: the sums times the nodes' offsets on each axis."""
    result = types.UniTuple(types.float32, 4)

    def generate(*call: Any) -> Any:
        rows = _Rows(*call)
        grid, corner, plane, factors, offsets, first = rows.values
        (x, y, z), (dx, dy, dz) = rows.axes(factors, first), rows.axes(offsets, first)
        # A plane's offset is the last one's, less the planes between. So the sum of the running
        # sums gives the slope along x, and takes additions only.
        plain, earlier = list[Any](), list[Any]()
        for j in _PAIRS:
            lines = (rows.pair(rows.shifted(grid, corner), plane, i, j) for i in range(SIDE))
            *running, last = accumulate(map(rows.times, x, map(rows.load, lines)), rows.plus)
            plain.append(rows.times(y[j], last))
            earlier.append(reduce(rows.plus, running))
        flat = reduce(rows.plus, plain)
        along = rows.builder.fsub(rows.times(dx[-1], flat), rows.dot(y, earlier), flags=_FLAGS)
        sums = flat, along, rows.dot(dy, plain), rows.times(dz, flat)
        vector = rows.totals([rows.times(z, each) for each in sums])
        totals = [rows.builder.extract_element(vector, ir.IntType(32)(k)) for k in range(4)]
        return call[0].make_tuple(rows.builder, result, totals)

    whole = types.intp
    return result(grid, whole, whole, factors, offsets, whole), generate


@intrinsic
def add_row(
    _context: Any, source: Any, first: Any, target: Any, place: Any
) -> tuple[Any, Callable[..., Any]]:
    """``target[place : place + 8] += source[first : first + 8]``."""

    def generate(*call: Any) -> Any:
        rows = _Rows(*call)
        start, end = rows.shifted(*rows.values[:2]), rows.shifted(*rows.values[2:])
        rows.store(rows.plus(rows.load(start, SIDE), rows.load(end, SIDE)), end)
        return call[0].get_dummy_value()

    return types.none(source, types.intp, target, types.intp), generate
