"""Explicit vector arithmetic for numba kernels, and arrays that are laid out for it.

A block is a few rows of `LANES` float32 numbers, which LLVM maps onto any processor's registers.
Blocks combine with `+ - * /`; a single row or a number is repeated to fit. The arrays that blocks
live in are contiguous with a last axis of `LANES`, which an index leaves out. A run is a vector
along time instead, for signals that lie one after another as a recording's do.
"""

import math
import operator
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from rolandic.common.arrays import Array

_FEATURES = config.CPU_FEATURES or get_host_cpu_features()  # type: ignore[attr-defined]
# Vectors wider than the registers would push a recursive filter's state out into memory.
LANES = 16 if "+avx512f" in _FEATURES else 8
# Sums in flight: enough to keep the multipliers busy, and few enough to stay in registers.
ROWS = 8
VECTOR = ir.VectorType(ir.FloatType(), LANES)
_LANE_NUMBERS = ir.VectorType(ir.IntType(32), LANES)

# An intrinsic takes the types of its arguments and returns a signature with a code generator.
operation: Callable[[Callable[..., Any]], Any] = intrinsic(prefer_literal=True)


class VectorBlock(types.Type):
    def __init__(self, rows: int) -> None:
        self.rows = rows
        super().__init__(f"Block{rows}")


@register_model(VectorBlock)
class _BlockModel(models.PrimitiveModel):
    def __init__(self, manager: Any, block: VectorBlock) -> None:
        super().__init__(manager, block, ir.ArrayType(VECTOR, block.rows))


def _splat(builder: Any, number: Any) -> Any:
    first = builder.insert_element(VECTOR(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _LANE_NUMBERS(None))


def _rows(context: Any, builder: Any, value: Any, kind: Any, count: int) -> list[Any]:
    if isinstance(kind, VectorBlock):
        return [builder.extract_value(value, row % kind.rows) for row in range(count)]
    return [_splat(builder, context.cast(builder, value, kind, types.float32))] * count


class Place:
    """The first two arguments of an intrinsic: an array and an index into it."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.context, self.builder, self.kind = context, builder, signature.args[0]
        self.array = context.make_array(self.kind)(context, builder, values[0])
        self.shape = cgutils.unpack_tuple(builder, self.array.shape)
        parts = zip(cgutils.unpack_tuple(builder, values[1]), signature.args[1], strict=True)
        self.index = [context.cast(builder, part, kind, types.intp) for part, kind in parts]

    def moved(self, axis: int, steps: int) -> Any:
        return self.builder.add(self.index[axis], cgutils.intp_t(steps))

    def is_inside(self, axis: int, steps: int) -> Any:
        return self.builder.icmp_signed("<", self.moved(axis, steps), self.shape[axis])

    def clipped(self, axis: int, steps: int) -> list[Any]:
        """Return the index moved along an axis, but not beyond its end."""
        index, last = list(self.index), self.builder.sub(self.shape[axis], cgutils.intp_t(1))
        index[axis] = self.builder.select(
            self.is_inside(axis, steps), self.moved(axis, steps), last
        )
        return index

    def pointer(self, index: list[Any]) -> Any:
        return cgutils.get_item_pointer(self.context, self.builder, self.kind, self.array, index)

    def row(self, number: int, index: list[Any] | None = None) -> Any:
        """Return a pointer to a row, counted in whole vectors so that LLVM sees its neighbours."""
        builder, offset = self.builder, cgutils.intp_t(0)
        for length, position in zip(self.shape[:-1], index or self.index, strict=True):
            offset = builder.add(builder.mul(offset, length), position)
        vectors = builder.bitcast(self.array.data, VECTOR.as_pointer())
        return builder.gep(vectors, [builder.add(offset, cgutils.intp_t(number))])


@operation
def zeros(typing: Any, rows: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.pack_array(builder, [VECTOR(None)] * rows.literal_value)

    return VectorBlock(rows.literal_value)(rows), generate


@operation
def load(typing: Any, array: Any, index: Any, rows: Any) -> Any:
    """Load successive rows from `index` on. All of them must exist."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = Place(context, builder, signature, values)
        loaded = [builder.load(place.row(n), align=4) for n in range(rows.literal_value)]
        return cgutils.pack_array(builder, loaded)

    return VectorBlock(rows.literal_value)(array, index, rows), generate


@operation
def load_across(typing: Any, array: Any, index: Any, rows: Any) -> Any:
    """Load rows that follow each other on the first axis, and repeat the last that exists."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = Place(context, builder, signature, values)
        indices = (place.clipped(0, n) for n in range(rows.literal_value))
        loaded = [builder.load(place.row(0, at), align=4) for at in indices]
        return cgutils.pack_array(builder, loaded)

    return VectorBlock(rows.literal_value)(array, index, rows), generate


def _spreader(*, clipped: bool) -> Any:
    @operation
    def read(typing: Any, array: Any, index: Any, rows: Any, axis: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            place, along = Place(context, builder, signature, values), axis.literal_value
            filled = []
            for n in range(rows.literal_value):
                at = place.clipped(along, n)
                if not clipped:
                    at[along] = place.moved(along, n)
                filled.append(_splat(builder, builder.load(place.pointer(at))))
            return cgutils.pack_array(builder, filled)

        return VectorBlock(rows.literal_value)(array, index, rows, axis), generate

    return read


# Both take (array, index, rows, axis): successive numbers along an axis of any array, each filling
# a row. For `spread` all of them must exist; `spread_clipped` repeats the last that does.
spread = _spreader(clipped=False)
spread_clipped = _spreader(clipped=True)


def _writer(*, adding: bool) -> Any:
    @operation
    def write(typing: Any, array: Any, index: Any, block: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            place = Place(context, builder, signature, values)
            for n, row in enumerate(_rows(context, builder, values[2], block, block.rows)):
                inside = place.is_inside(len(index) - 1, n) if n else cgutils.true_bit
                with builder.if_then(inside, likely=True):
                    new = builder.fadd(builder.load(place.row(n), align=4), row) if adding else row
                    builder.store(new, place.row(n), align=4)

        return types.none(array, index, block), generate

    return write


# Both take (array, index, block), and drop the rows that fall beyond the array.
store = _writer(adding=False)
add_to = _writer(adding=True)


@operation
def sum_rows(typing: Any, block: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total, *others = _rows(context, builder, values[0], block, block.rows)
        for row in others:
            total = builder.fadd(total, row)
        return cgutils.pack_array(builder, [total])

    return VectorBlock(1)(block), generate


@operation
def stack(typing: Any, rows: Any) -> Any:
    """Make a block of a tuple of single rows."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        blocks = cgutils.unpack_tuple(builder, values[0])
        return cgutils.pack_array(builder, [builder.extract_value(one, 0) for one in blocks])

    return VectorBlock(len(rows))(rows), generate


@operation
def unstack(typing: Any, block: Any) -> Any:
    """Return a block's rows as a tuple."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rows = _rows(context, builder, values[0], block, block.rows)
        return cgutils.pack_array(builder, [cgutils.pack_array(builder, [row]) for row in rows])

    return types.UniTuple(VectorBlock(1), block.rows)(block), generate


def _row_by_row(combine: Callable[..., Any], kinds: tuple[Any, ...]) -> Any:
    count = max(kind.rows for kind in kinds if isinstance(kind, VectorBlock))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, kinds, strict=True)
        operands = [_rows(context, builder, value, kind, count) for value, kind in pairs]
        combined = [combine(builder, *row) for row in zip(*operands, strict=True)]
        return cgutils.pack_array(builder, combined)

    return VectorBlock(count)(*kinds), generate


def _llvm(name: str) -> Callable[..., Any]:
    def call(builder: Any, *rows: Any) -> Any:
        kind, full = ir.FunctionType(VECTOR, [VECTOR] * len(rows)), f"llvm.{name}.v{LANES}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full), rows)

    return call


@operation
def if_less(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    def choose(builder: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), yes, no)

    return _row_by_row(choose, (left, right, then, otherwise))


@operation
def multiply_add(typing: Any, left: Any, right: Any, addend: Any) -> Any:
    """Return left * right + addend as one step, which LLVM cannot reorder into a slower chain."""
    return _row_by_row(_llvm("fmuladd"), (left, right, addend))


@operation
def sqrt(typing: Any, block: Any) -> Any:
    return _row_by_row(_llvm("sqrt"), (block,))


def _define(symbol: Any, instruction: Callable[..., Any]) -> None:
    """Teach numba an operator. Lowering it directly compiles much faster than an overload."""

    @type_callable(symbol)
    def result_type(typing: Any) -> Any:
        def infer(left: Any, right: Any) -> VectorBlock | None:
            rows = [kind.rows for kind in (left, right) if isinstance(kind, VectorBlock)]
            return VectorBlock(max(rows)) if rows else None

        return infer

    @lower_builtin(symbol, VectorBlock, VectorBlock)
    @lower_builtin(symbol, VectorBlock, types.Number)
    @lower_builtin(symbol, types.Number, VectorBlock)
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _row_by_row(instruction, signature.args)[1](context, builder, signature, values)


_define(operator.add, ir.IRBuilder.fadd)
_define(operator.iadd, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)
_define(operator.truediv, ir.IRBuilder.fdiv)


def _run_at(place: Place, index: list[Any]) -> Any:
    return place.builder.bitcast(place.pointer(index), VECTOR.as_pointer())


@operation
def load_run(typing: Any, array: Any, index: Any) -> Any:
    """Load the LANES numbers from `index` on as one row. All of them must exist."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = Place(context, builder, signature, values)
        return cgutils.pack_array(builder, [builder.load(_run_at(place, place.index), align=4)])

    return VectorBlock(1)(array, index), generate


@operation
def repeat_run(typing: Any, array: Any, index: Any, length: Any) -> Any:
    """Fill a row with copies of the `length` numbers from `index` on. All of them must exist."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place, count = Place(context, builder, signature, values), length.literal_value
        kind = ir.VectorType(ir.FloatType(), count).as_pointer()
        run = builder.load(builder.bitcast(place.pointer(place.index), kind), align=4)
        order = _LANE_NUMBERS([lane % count for lane in range(LANES)])
        return cgutils.pack_array(builder, [builder.shuffle_vector(run, run, order)])

    return VectorBlock(1)(array, index, length), generate


@operation
def store_run(typing: Any, array: Any, index: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place = Place(context, builder, signature, values)
        builder.store(builder.extract_value(values[2], 0), _run_at(place, place.index), align=4)

    return types.none(array, index, row), generate


@operation
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask the processor to fetch a place that will soon be read. It need not exist."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place, number = Place(context, builder, signature, values), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, number, number, number])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        address = builder.bitcast(place.pointer(place.index), cgutils.voidptr_t)
        builder.call(function, [address, number(0), number(3), number(1)])  # read, keep, data

    return types.none(array, index), generate


def _tile(place: Place) -> list[Any]:
    return [_run_at(place, place.clipped(0, n)) for n in range(LANES)]


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Transpose squares by swapping their off-diagonal quarters, then those within each."""
    gap = len(rows) // 2
    while gap:
        low = _LANE_NUMBERS([LANES + i - gap if i & gap else i for i in range(LANES)])
        high = _LANE_NUMBERS([LANES + i if i & gap else i + gap for i in range(LANES)])
        rows = [
            builder.shuffle_vector(rows[n & ~gap], rows[n | gap], high if n & gap else low)
            for n in range(len(rows))
        ]
        gap //= 2
    return rows


@operation
def transpose_squares(typing: Any, block: Any) -> Any:
    """Transpose each of the squares that lie side by side in a block of up to LANES rows."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rows = _rows(context, builder, values[0], block, block.rows)
        return cgutils.pack_array(builder, _transposed(builder, rows))

    return block(block), generate


@operation
def load_tile(typing: Any, signals: Any, index: Any) -> Any:
    """Load LANES rows of a line from (signals, times). Lanes beyond the last signal repeat it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        runs = _tile(Place(context, builder, signature, values))
        rows = [builder.load(run, align=4) for run in runs]
        return cgutils.pack_array(builder, _transposed(builder, rows))

    return VectorBlock(LANES)(signals, index), generate


@operation
def store_tile(typing: Any, signals: Any, index: Any, block: Any) -> Any:
    """Store a block in (signals, times), as the inverse of `load_tile`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        runs = _tile(Place(context, builder, signature, values))
        rows = _transposed(builder, [builder.extract_value(values[2], n) for n in range(LANES)])
        for run, row in zip(runs, rows, strict=True):
            builder.store(row, run, align=4)

    return types.none(signals, index, block), generate


def n_vectors(count: int) -> int:
    return -(-count // LANES)


def aligned_zeros(*shape: int) -> Array:
    """Return float32 zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    memory = np.zeros(size + LANES, np.float32)
    start = -memory.ctypes.data // memory.itemsize % LANES
    return memory[start : start + size].reshape(shape)


def in_lanes(array: Array) -> Array:
    """Arrange (..., signals, n) as (..., groups, n, LANES), padded with zeros."""
    *outer, n_signals, n = array.shape
    padded = np.zeros((*outer, n_vectors(n_signals) * LANES, n), array.dtype)
    padded[..., :n_signals, :] = array
    return np.ascontiguousarray(padded.reshape(*outer, -1, LANES, n).swapaxes(-1, -2))


def read_only(array: Array) -> Array:
    """Return the array as read-only, contiguous float32. Another kind would compile again."""
    view = np.ascontiguousarray(array, np.float32).view()
    view.flags.writeable = False
    return view


class Scratch(threading.local):
    """Working arrays, one set for each thread, however many folds there are."""

    def __init__(self, allocate: Callable[[int], Any], size: int = 0) -> None:
        self.allocate, self.size = allocate, size
        self.arrays: Any = None
        self.batch: Any = None  # what the latest forward pass read

    def for_batch(self, size: int = 0) -> Any:
        """Return this thread's arrays, allocated anew if they are too small for `size` trials."""
        if self.arrays is None or size > self.size:
            self.size = max(size, self.size)
            self.arrays = self.allocate(self.size)
        return self.arrays
