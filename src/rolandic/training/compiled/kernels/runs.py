"""Vectors along time, for signals that lie one after another as a recording's do."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from rolandic.training.compiled.kernels.vectors import LANES, VECTOR, Place, VectorBlock, operation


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
    builder, last = place.builder, place.builder.sub(place.shape[0], cgutils.intp_t(1))
    signals = (builder.select(place.is_inside(0, n), place.moved(0, n), last) for n in range(LANES))
    return [_run_at(place, [signal, place.index[1]]) for signal in signals]


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Transpose LANES rows by swapping the off-diagonal quarters, then those within each."""
    kind, gap = ir.VectorType(ir.IntType(32), LANES), LANES // 2
    while gap:
        low = kind([LANES + i - gap if i & gap else i for i in range(LANES)])
        high = kind([LANES + i if i & gap else i + gap for i in range(LANES)])
        rows = [
            builder.shuffle_vector(rows[n & ~gap], rows[n | gap], high if n & gap else low)
            for n in range(LANES)
        ]
        gap //= 2
    return rows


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
